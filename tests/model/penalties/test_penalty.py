import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st

import epistock
from epistock import InputError, Penalty
from epistock.model.penalties.penalty import as_penalty
from epistock.model.penalties.term import Term
from support import small_case


def huber(shortage):
    return np.where(shortage < 5, shortage**2 / 10, shortage - 2.5)


PENALTIES = [
    *map(as_penalty, ["linear", "quadratic", "cubic", "piecewise:1,2,4:0.1,0.3", huber]),
    as_penalty(lambda s, d: s * np.sqrt(s) + np.expm1(s / d) + np.maximum(s - 3, 0)),
]


def test_values_by_hand():
    piecewise = as_penalty("piecewise:1,2,4:0.1,0.3")
    assert piecewise([-5, 5, 20, 50, 150], 100).tolist() == [0, 5, 30, 130, 530]
    assert Penalty.quadratic()([-3, 3]).tolist() == pytest.approx([0, 9])
    assert Penalty.cubic()(2) == 8
    assert Penalty.linear()([0, 1e6, -1e6], smoothing=2).tolist() == [2 * math.log(2), 1e6, 0]


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
@given(
    excess=st.floats(0.1, 30).filter(lambda x: min(abs(x - 5), abs(x - 3)) > 0.7),
    mu=st.sampled_from([0, 0.5]),
)
def test_derivatives_match_finite_differences(penalty, excess, mu):
    points, demand = excess + 1e-4 * np.array([-1, 0, 1]), np.full(3, 40.0)
    for piece in penalty.pieces:
        jet, (low, middle, high) = piece.derivatives(points, demand, mu), piece.cost(points, demand, mu)
        assert jet.slope[1] == pytest.approx((high - low) / 2e-4, rel=1e-5)
        assert jet.curvature[1] == pytest.approx((high - 2 * middle + low) / 1e-8, rel=1e-2, abs=1e-3)


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
@given(price=st.floats(0, 50), mu=st.sampled_from([0, 0.5]))
def test_the_conjugate_is_a_tight_lower_bound(penalty, price, mu):
    grid, demand = np.linspace(-40 * mu, 30, 60001), np.array([40.0])
    for piece in penalty.pieces:
        least = (piece.cost(grid, demand, mu) - price * grid).min()
        _, bound = piece.best_response(np.array([price]), demand, mu, grid[0], grid[-1:])
        assert least - 1e-3 <= bound[0] <= least + 1e-9


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
@pytest.mark.parametrize("mu", [None, 1e-3, 3])
def test_the_pyomo_model_states_the_same_penalty(penalty, mu):
    model = epistock.problem(
        small_case(), scenarios="nominal", penalty=penalty, smoothing=mu
    ).scenario_model()
    for variable in model.component_data_objects(pyo.Var):
        variable.set_value(0)
    for h, piece in enumerate(penalty.pieces):
        model.unmet["H1", "masks", "D1", h] = 10 - piece.threshold(10)
    assert pyo.value(model.total_cost) == pytest.approx(20 * penalty(10, 10, mu))
    assert ("log" in str(model.penalty["H1", "masks", "D1", 0].expr)) == bool(mu)


def test_kinks_of_a_function_become_pieces():
    own = Penalty.from_function(lambda s, d: np.maximum(np.maximum(s, 2 * s - 0.1 * d), 4 * s - 0.7 * d))
    assert own.pieces == Penalty.piecewise([1, 2, 4], [0.1, 0.3]).pieces
    assert Penalty.from_function(lambda s: 3 * np.maximum(s - 50, 0)).pieces == (
        Term(0),
        Term(3, offset=50),
    )
    assert Penalty.from_function(lambda s, d: np.maximum(s, s**2 / np.sqrt(d))).has_kinked_curve


@pytest.mark.parametrize(
    ("penalty", "reason"),
    [
        (np.sqrt, "not convex: its slope falls"),
        (lambda s: np.minimum(s, 5), "not convex"),
        (lambda s: s + 7 * (s > 2), "not convex: it jumps"),
        (lambda s: (s - 3) ** 2, "falls near shortage"),
        (lambda s: math.exp(s), "in place of `math`"),
        (lambda s: max(s, 2 * s - 1), "in place of `math`, `max` and `if`"),
        (lambda s: np.tan(s), "numpy.tan is not supported"),
        (np.exp, "overflows"),
        (lambda s: np.minimum(s, 1500), "not convex"),  # only the case's own shortages reach this far
        ("piecewise:2,1:0.5", "not convex"),
        ("piecewise:1,2", "piecewise:SLOPES:BREAKS"),
        ("piecewise:1,2:0.1,0.2", "one more slope than breaks"),
        ("quadratik", "Did you mean 'quadratic'"),
        ({"drug": "cubic"}, "Did you mean 'drugs'"),
    ],
)
def test_a_bad_penalty_is_refused_with_the_reason(penalty, reason):
    with pytest.raises(InputError, match=reason):
        epistock.problem("wuhan", scenarios=2, penalty=penalty)


def test_a_second_argument_with_a_default():
    assert Penalty.from_function(lambda s, d=1: s * s / d)(4, demand=8) == 2
    assert Penalty.from_function(lambda s, power=3: s**power)(4, demand=8) == 64
