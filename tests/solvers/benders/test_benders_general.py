"""`benders` on problems that the medical model never poses: no complete recourse, rays, integers."""

from collections import Counter

import numpy as np
import pytest

from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.problem import MatrixProblem
from support import assert_certified, solve

VARIANTS = [{}, {"preset": "textbook"}, {"cuts": "multi", "trust_region": False}]


def dense(plan_size, probability, matrix, integer=False, **tables):
    """A problem given by arrays, each of which may or may not have a leading axis of scenarios."""
    count, (height, width) = len(probability), np.shape(matrix)[-2:]
    matrix = np.broadcast_to(np.array(matrix, float), (count, height, width))
    rows, columns = np.nonzero(matrix.any(axis=0))
    tables = {"lower": 0, "upper": np.inf, "row_lower": -np.inf, "row_upper": np.inf, **tables}
    form = MatrixForm(
        plan_size=plan_size,
        probability=np.array(probability, float),
        constant=np.zeros(count),
        integer=np.broadcast_to(integer, width) & (np.arange(width) < plan_size),
        entry_rows=rows,
        entry_columns=columns,
        entry_values=matrix[:, rows, columns],
        column_names=np.array([f"v{n}" for n in range(width)], object),
        row_names=np.array([f"r{n}" for n in range(height)], object),
        **{
            name: np.broadcast_to(np.array(values, float), (count, height if "row" in name else width))
            for name, values in tables.items()
        },
    )
    return MatrixProblem("dense", form, [f"s{k}" for k in range(count)])


def random_dense(seed):
    """Everything varies by scenario. Many are infeasible or unbounded, and most need feasibility cuts."""
    rng = np.random.default_rng(seed)
    size, recourse, height, count = (int(n) for n in rng.integers([1, 0, 1, 1], [5, 7, 6, 6]))
    width = size + recourse

    def draw(low, high, *shape):
        shared = rng.integers(low, high, shape).astype(float)
        return shared + (rng.random() < 0.5) * rng.integers(-1, 2, (count, *shape)) / 4

    matrix = draw(-3, 4, height, width) * (rng.random((height, width)) < 0.6)
    inside = rng.integers(0, 9, width) + (np.arange(width) >= size) * rng.integers(0, 3, (count, width))
    middle = np.einsum("krc,kc->kr", matrix, inside) + (rng.random() < 0.2) * draw(-9, 10, height)
    chance = rng.uniform(0.1, 1, count)
    return dense(
        size,
        chance / chance.sum(),
        matrix,
        integer=rng.random(width) < rng.choice([0, 0, 0.6]),
        cost=draw(-2, 6, width),
        lower=np.where(rng.random(width) < 0.2, -np.inf, 0),
        upper=np.where(rng.random(width) < 0.6, np.inf, draw(11, 30, width)),
        row_lower=middle - rng.choice([0, 2, np.inf], height),
        row_upper=middle + rng.choice([0, 2, np.inf], height),
    )


def test_random_problems_get_the_verdict_and_optimum_of_the_extensive_form():
    verdicts = Counter()
    for seed in [*range(60), 434]:  # in the last, the simplex method gives up on an unbounded master
        problem = random_dense(seed)
        truth = solve(problem, solver="highs", workers=1, gap=1e-8)
        result = solve(problem, solver="benders", workers=1, options=VARIANTS[(seed + 1) % 3])
        assert result.status == truth.status, seed
        if truth.status == "optimal":
            assert_certified(result, truth.objective)
        verdicts[truth.status] += 1
    assert min(verdicts[status] for status in ("optimal", "infeasible", "unbounded")) >= 3


@pytest.mark.parametrize("options", VARIANTS)
class TestByHand:
    def test_feasibility_cuts_force_the_plan_to_cover_the_worst_case(self, options):
        # Use y = the demand, with y <= x. Demands are 3 and 8, so x = 8.
        demand = [[-np.inf, 3], [-np.inf, 8]]
        problem = dense(
            1, [0.9, 0.1], [[-1, 1], [0, 1]], cost=[1, 2], row_upper=[0, np.inf], row_lower=demand
        )
        result = solve(problem, solver="benders", options=options)
        assert_certified(result, 8 + 2 * 3.5)
        assert result.history["feasibility_cuts"].sum() >= 1

    @pytest.mark.parametrize(("price", "optimum"), [(3, -1e6), (0.5, None)])
    def test_an_unbounded_master_is_told_from_an_unbounded_problem(self, options, price, optimum):
        # Selling x ahead earns 1, and what exceeds the harvest must be bought in.
        harvest = [[1e6], [2e6]]
        problem = dense(1, [0.5, 0.5], [[1, -1]], cost=[-1, price], row_upper=harvest)
        result = solve(problem, solver="benders", options=options)
        if optimum is None:
            assert result.status == "unbounded"
        else:
            assert_certified(result, optimum)

    def test_infeasible_in_one_block_outranks_unbounded_in_another(self, options):
        # x0 may grow for ever, but x1 cannot equal both 1 and 2.
        sides = [[0, 1], [0, 2]]
        problem = dense(
            2, [0.5, 0.5], [[1, 0, -1], [0, 1, 0]], cost=[-1, 0, 0], row_lower=sides, row_upper=sides
        )
        assert solve(problem, solver="benders", options=options).status == "infeasible"

    def test_whole_numbers(self, options):
        # Crates of 4 cost 5, and a missing unit 3. Demands are 5 and 9: one crate 14, two 11.5, three 15.
        problem = dense(1, [0.5, 0.5], [[4, 1]], integer=True, cost=[5, 3], row_lower=[[5], [9]])
        result = solve(problem, solver="benders", options=options)
        assert_certified(result, 11.5)
        assert result.first_stage.tolist() == [2]


@pytest.mark.parametrize("seed", range(12))
def test_the_units_of_the_plan_do_not_matter(seed):
    # Independent newsvendors under one row that never binds. Each stocks its middle demand.
    rng = np.random.default_rng(seed)
    unit, money = 10.0 ** rng.integers(-6, 10, 3), 10.0 ** rng.integers(-3, 6, 3)
    demand = rng.integers(1, 99, (3, 3))
    matrix = np.block([[np.diag(unit), np.eye(3)], [unit, np.ones(3)]])
    sides = np.column_stack([demand, np.zeros(3)])
    problem = dense(3, [1 / 3] * 3, matrix, cost=[*(money * unit), *(2 * money)], row_lower=sides)
    stock = np.median(demand, axis=0)
    optimum = money @ (stock + 2 * np.maximum(demand - stock, 0).mean(axis=0))
    assert_certified(solve(problem, solver="benders", options=VARIANTS[seed % 3]), optimum)


def test_a_bound_of_a_trillion_does_not_cost_the_network_its_digits():
    # y has only an upper bound, from which its flow is measured. The best is x = 0 and y = 0.001 / 7.
    limits = {"lower": [0, -np.inf], "upper": 1e12, "row_upper": 0.001}
    assert_certified(solve(dense(1, [1], [[2, 7]], cost=[-0.7, -1e4], **limits), solver="benders"), -10 / 7)
