"""Service levels: by hand, against the second formulation, and in everything that reads a result."""

import highspy
import pytest
from planner_model import arguments_of, optimum, random_promises

import epistock
from support import small_case, solve

both = pytest.mark.parametrize("solver", ["highs", "benders"])


def calm_or_surge(level=0.9, **changes):
    """10 or 30 patients, as likely as each other. Nothing can be bought later, and a shortage has no penalty.

    Stock x leaves (30 - x) / 2 of the expected 20 unmet. So 90% needs 26 units, which cost 52, and a unit less
    of expected shortage takes two more units, which cost 4.
    """
    case = small_case(**{"service_level": level, "penalties": 0, "purchase_limits": 0} | changes)
    return case, epistock.Scenarios.of(case, [[[10]], [[30]]])


def solved(solver="highs", arguments=None, **changes):
    case, scenarios = calm_or_surge(**changes)
    return solve(case, scenarios=scenarios, solver=solver, **arguments or {})


@both
@pytest.mark.parametrize(
    ("changes", "cost", "reached", "price"),
    [
        ({}, 52, 0.9, 4),
        ({"penalties": 1}, 54, 0.9, 3),
        ({"penalties": 20}, 60, 1, 0),
        ({"pack_size": 7}, 56, 0.95, 4),  # four packs, and all of them are used
        ({"purchase_limits": 100, "prices": 3}, 44, 0.9, 3),  # 10 in stock, and 16 bought in the surge
        ({"stock_on_hand": 40}, 0, 1, 0),  # nobody is left beside a full shelf
    ],
)
def test_by_hand(solver, changes, cost, reached, price):
    result = solved(solver, {"fair": False}, **changes)
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost, rel=1e-6))
    expected = {"level": 0.9, "reached": reached, "implied_penalty": price}
    assert result.to_dict()["service"] == {"masks": pytest.approx(expected, abs=1e-4)}


@both
def test_a_backlog_is_measured_against_its_running_total(solver):
    """The needs are 10 and 20, of which 3 may be unmet. So 17 units are enough."""
    case = small_case(days=2, kinds=["backlog"], service_level=0.9, penalties=0, purchase_limits=0)
    assert solve(case, scenarios="nominal", solver=solver).objective == pytest.approx(34, rel=1e-6)


@both
def test_a_quadratic_penalty_comes_on_top(solver):
    """The surge lacks 4, at 0.1 x 16 half of the time. The last unit saves 0.8 of its price of 4."""
    result = solved(solver, {"penalty": "quadratic"}, penalties=0.1)
    assert (result.status, result.objective) == ("optimal", pytest.approx(52.8, rel=1e-6))
    assert result.service.loc["masks", "implied_penalty"] == pytest.approx(3.2, rel=1e-2)


def test_the_fair_step_shares_what_may_be_unmet():
    case = small_case(2, patients=[[10], [30]], service_level=0.9, penalties=0, capacities=0)
    result = solve(case, scenarios="nominal", solver="highs", fair=True)
    assert result.objective == pytest.approx(5 * 36)
    assert result.deliveries["shortage"].tolist() == pytest.approx([1, 3], abs=1e-3)


@pytest.mark.parametrize("seed", [*range(12), 26])
def test_seeded_combinations_agree(seed):
    case, scenarios, arguments = random_promises(seed)
    expected = optimum(case, scenarios, **arguments)
    for solver in ("highs", "benders"):
        result = solve(case, scenarios=scenarios, solver=solver, fair=True, **arguments_of(**arguments))
        if expected is None:
            assert result.status == "infeasible"
            assert "service level" in result.advice
        else:
            assert (result.status, result.objective) == ("optimal", pytest.approx(expected, 2e-6, 2e-6))
            assert (result.service["reached"] >= result.service["level"] - 1e-8).all()


@both
def test_a_level_out_of_reach_says_what_is_in_the_way(solver):
    result = solved(solver, {"budget": 40}, storage_limit=100)
    assert result.status == "infeasible"
    assert "at best 75.00% of the need, not 90%" in result.advice
    assert "the budget (without that, it can be met)" in result.advice
    assert "storage_limit" not in result.advice


def test_a_plan_that_cannot_reach_its_level_does_its_best():
    case, scenarios = calm_or_surge(purchase_limits=2)
    result = epistock.evaluate(case, [[20]], scenarios=scenarios)
    assert result.objective == pytest.approx(40 + 5)
    assert result.to_dict()["service"]["masks"] == {
        "level": 0.9,
        "reached": pytest.approx(0.8),
        "implied_penalty": None,
    }
    assert "at best it meets 80.00% of the need, not 90%" in str(result)


def test_prices_take_the_place_of_levels():
    problem = solved().problem
    assert solve(problem.priced({"masks": 5}), solver="highs").objective == pytest.approx(60)
    assert solve(problem.priced({"masks": 3}), solver="highs").objective == pytest.approx(20 + 30)


def test_an_export_holds_the_row_or_refuses(tmp_path):
    problem = solved().problem
    for name in ("a.mps", "a.lp"):
        epistock.export(problem, tmp_path / name)
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(tmp_path / name))
        highs.run()
        assert highs.getObjectiveValue() == pytest.approx(52)
    with pytest.raises(epistock.InputError, match="service_level"):
        epistock.export(problem, tmp_path / "a.smps")


def test_a_run_is_resumed_and_run_again(tmp_path):
    options = {"checkpoint": str(tmp_path / "state.npz")}
    assert solved("benders", {"options": options | {"max_iterations": 1}}).status == "iteration_limit"
    result = solved("benders", {"options": options})
    assert result.objective == pytest.approx(52, rel=1e-6)
    with pytest.raises(epistock.InputError, match="another problem"):
        solved("benders", {"options": options}, level=0.8)
    epistock.save(solved(), tmp_path / "out")
    again = epistock.rerun(tmp_path / "out")
    assert (again.objective, "Service levels" in str(again)) == (pytest.approx(52), True)


def test_the_studies():
    case, scenarios = calm_or_surge(storage_limit=28)
    swept = epistock.sweep(case, "service_level", ["80%", 0.9, 1], scenarios=scenarios)
    assert swept.summary["objective"].iloc[:2].tolist() == pytest.approx([44, 52])
    assert any("at best 95.00%" in note for note in swept.notes)
    # With foresight each of the 18 units that must be met is bought for 2. The mean's 18 units miss the level.
    numbers = epistock.value(case, scenarios=scenarios).numbers
    assert [numbers[name] for name in ("rp", "ws", "ev", "eev")] == pytest.approx([52, 36, 36, float("inf")])
    assert epistock.fairness(solved()).numbers["worst_hospital_share"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: solved("ph"),
        lambda: solved("schur"),
        lambda: solved(arguments={"smoothing": 1}),
        lambda: epistock.sampling_error(solved().problem),
        lambda: epistock.equilibrium(solved()),
    ],
)
def test_what_cannot_take_a_level_says_so(attempt):
    with pytest.raises(epistock.InputError, match="service level"):
        attempt()
