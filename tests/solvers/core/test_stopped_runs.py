"""A run that is stopped keeps its best plan. Stops come at a chosen look at the clock, and never by the clock."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import epistock
from epistock import Candidate, Feature, Step
from epistock.solvers.benders import algorithm
from epistock.solvers.core import driver
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.core.run import Run
from support import assert_certified, small_case, solve, with_warehouse


def medical(hospitals=3, count=6, **changes):
    rng = np.random.default_rng(hospitals)
    case = small_case(hospitals, 3, purchase_limits=8, reserve_prices=rng.uniform(2, 4, (hospitals, 1)))
    case = case.replace(**changes)
    return epistock.problem(
        case, scenarios=epistock.Scenarios.of(case, rng.uniform(5, 60, (count, hospitals, 3)))
    )


def warehouses(count=6, **arguments):
    """Five warehouses, of which one is enough. The relaxation opens a sliver of each, and stock comes in packs."""
    rng = np.random.default_rng(1)
    case = with_warehouse(
        hospitals=5,
        days=3,
        warehouses=list("ABCDE"),
        opening_costs=rng.uniform(150, 250, 5),
        warehouse_distances=1.5 - np.eye(5),
        purchase_limits=8,
        pack_size=7,
    )
    patients = rng.uniform(5, 60, (count, 5, 3))
    return epistock.problem(case, scenarios=epistock.Scenarios.of(case, patients), **arguments)


def one_warehouse():
    case = with_warehouse(hospitals=2, opening_costs=30, purchase_limits=8, pack_size=7)
    patients = np.random.default_rng(2).uniform(5, 60, (3, 2, 1))
    return epistock.problem(case, scenarios=epistock.Scenarios.of(case, patients))


def mixed(name):
    """One part of the second stage is a network, the other is none. To do nothing is infeasible in both."""
    demand = np.random.default_rng(list(name.encode())).uniform(5, 20, 3).tolist()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 100))
    m.y = pyo.Var(range(3), within=pyo.NonNegativeReals)
    m.flow = pyo.Constraint(expr=m.x[0] + m.y[0] >= demand[0])
    m.first = pyo.Constraint(expr=m.x[1] + 2 * m.y[1] + 3 * m.y[2] >= demand[1])
    m.second = pyo.Constraint(expr=m.x[1] + 5 * m.y[1] + m.y[2] >= demand[2])
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1] + 3 * m.y[0] + 9 * m.y[1] + 7 * m.y[2])
    m.first_stage = [m.x]
    return m


PROBLEMS = {
    "continuous": medical,
    "integer": one_warehouse,
    "mixed": lambda: epistock.problem(mixed, scenarios=6),
}


def cases():
    for (name, backend), kind in itertools.product(epistock.backends().items(), PROBLEMS):
        needs = {"continuous": set(), "mixed": {Feature.GENERAL}}.get(kind, {Feature.INTEGER_PLAN})
        if backend.is_installed and needs <= backend.handles:
            yield name, kind


class Stopper:
    """Ends a run at its n-th look at the clock. The overtime ends with it, as it does on a large problem."""

    def __init__(self, monkeypatch):
        self.looks = 0
        self.last_look = math.inf
        begin = Run.__post_init__
        stopper = self

        class Counted(Deadline):
            @property
            def remaining(self):
                stopper.looks += 1
                return 0.0 if stopper.looks > stopper.last_look else math.inf

        def post_init(run):
            begin(run)
            run.must_stop = Counted()
            run.must_return = Counted()

        monkeypatch.setattr(Run, "__post_init__", post_init)

    def solve(self, problem, last_look, **arguments):
        """The result, and each cost that the history has shown. Its last row is rewritten at the end."""
        self.looks = 0
        self.last_look = last_look
        shown = []
        result = solve(problem, watch=lambda row, step: shown.append(row["objective"]), **arguments)
        return result, min(shown, default=math.inf)


@pytest.mark.parametrize(("solver", "kind"), list(cases()))
def test_the_plan_is_never_worse_than_the_best_in_the_history(solver, kind, monkeypatch):
    problem = PROBLEMS[kind]()
    optimum = solve(problem, solver="highs", gap=1e-9).objective
    stopper = Stopper(monkeypatch)
    limit = 3 if solver in ("ph", "mpisppy") else 25
    arguments = {"solver": solver, "options": {"max_iterations": limit}}
    stopper.solve(problem, math.inf, **arguments)
    looks = stopper.looks
    with_plan = 0
    for share in [*np.random.default_rng(0).random(2 if solver == "mpisppy" else 6), 1]:
        result, best = stopper.solve(problem, int(share * looks), **arguments)
        if math.isfinite(best):
            with_plan += 1
            assert optimum * (1 - 1e-8) <= result.objective <= best * (1 + 1e-8)
        assert result.lower_bound is None or result.lower_bound <= optimum * (1 + 1e-8)
    assert with_plan


@pytest.mark.parametrize("budget", [None, 900])
def test_benders_rounds_its_relaxed_plan_early(budget):
    problem = warehouses(40, budget=budget)
    optimum = solve(problem, solver="highs").objective
    for iterations, most in (4, 1.5), (10, 1.03):
        result = solve(problem, solver="benders", options={"max_iterations": iterations})
        assert result.objective <= most * optimum
        assert result.history["objective"].notna().all()


def test_region_is_within_a_tenth_after_twelve_iterations():
    assert solve("region", options={"max_iterations": 12}).gap < 0.1


def test_the_plan_of_a_relaxation_is_rounded():
    problem = epistock.problem(with_warehouse(), scenarios="nominal")
    plan = [{"warehouse_stock": 10, "is_open": 0.2}.get(name.split("[")[0], 0) for name in problem.plan_names]
    steps = [Step(Candidate(np.array(plan, float)), stop="iteration_limit")]
    backend = epistock.Backend("relaxed", lambda problem, run: steps, handles=frozenset(Feature))
    assert solve(problem, solver=backend).objective == pytest.approx(3 + 10 * 1.5)


def test_a_claim_that_is_rejected_does_not_displace_a_true_one():
    def at_least_four(m):
        m.least = pyo.Constraint(expr=sum(m.storage.values()) >= 4)

    steps = [Step(Candidate(np.array([10.0]), 20.0)), Step(Candidate(np.array([1.0]), 5.0))]
    backend = epistock.Backend("mine", lambda problem, run: steps, handles=frozenset(Feature))
    assert solve(small_case(), scenarios="nominal", customize=at_least_four, solver=backend).objective == 20


def test_a_run_that_is_cut_short_at_an_empty_plan_tries_that_for_one_scenario():
    steps = [Step(Candidate(np.zeros(1), 50.0), stop="time_limit")]
    backend = epistock.Backend("mine", lambda problem, run: steps)
    assert solve(small_case(), scenarios="nominal", solver=backend).objective == pytest.approx(20)


def test_the_samples_leave_time_for_a_whole_pass(monkeypatch):
    allowed = []
    monkeypatch.setattr(algorithm, "Deadline", lambda seconds: allowed.append(seconds) or Deadline(0))
    problem = epistock.problem("farmer", scenarios=160)
    result = solve(
        problem, solver="benders", time_limit=1000, options={"max_iterations": 1, "subsolver": "highs"}
    )
    assert 0 < allowed[0] <= 500
    assert result.history["subproblems"].item() == (40 + 160) * len(problem.second_stages)


def test_the_search_leaves_time_for_a_long_certificate(monkeypatch):
    monkeypatch.setattr(driver, "_REHEARSE_FROM", 0)
    rehearse = driver.seconds_to_certify
    monkeypatch.setattr(driver, "seconds_to_certify", lambda *arguments: 2000 + rehearse(*arguments))
    result = solve(medical(), solver="benders", time_limit=1000)
    assert (result.status, len(result.history)) == ("time_limit", 1)
    assert solve(medical(), solver="benders", time_limit=5000).status == "optimal"


@pytest.mark.parametrize("solver", ["benders", "phm"])
@pytest.mark.parametrize("is_late", [False, True])
def test_a_checkpoint_that_cannot_be_written_gives_one_warning_and_the_plan(
    solver, is_late, tmp_path, caplog
):
    folder = tmp_path / "folder"

    def spoil(*arguments):
        if not folder.is_file():
            if folder.exists():
                folder.rename(tmp_path / "moved")
            folder.write_text("")

    if not is_late:
        spoil()
    options = {"checkpoint": folder / "run.npz", "checkpoint_seconds": 0}
    result = solve(medical(), solver=solver, options=options, watch=spoil)
    assert_certified(result, solve(medical(), solver="highs").objective)
    assert caplog.text.count("cannot write the checkpoint") == 1
