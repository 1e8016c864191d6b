"""`simulate`: what a plan costs when the epidemic is revealed one day at a time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epistock import api, cases
from epistock.daily.day import MARKET, Course, Setting, check_unchanged
from epistock.daily.policies import Policy, as_policy
from epistock.data.medical.course import read_paths
from epistock.model import interrupts
from epistock.model.arrays import Array, nonzero_rows
from epistock.model.errors import InputError, SolverError, check_count
from epistock.model.medical.decision import as_second_stage, check_decidable
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.problem import MedicalProblem
from epistock.model.medical.service import expected_need
from epistock.model.medical.solution import MedicalSolution
from epistock.model.two_stage.solution import RecourseTable, Solution, Tile
from epistock.solvers import solve as solving
from epistock.solvers.core.progress import showing_progress
from epistock.solvers.core.run import Run, usable_cores
from epistock.solvers.result import Result
from epistock.solvers.summary import Summarised, Summary

_LAST_SECONDS = 2.0
"""After an interrupt, the finished paths get this long to be evaluated with foresight."""
_LEVEL_SLACK = 1e-7
"""A level that is the very most that can be reached has no finite price, and so no certificate."""
_PRICING_GAP = 1e-3
"""For the solve that prices the service levels. A forecast is far less exact."""


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Summarised):
    """A policy's deliveries on the actual paths, and what they cost."""

    result: Result
    """Its status is "feasible": the deliveries are verified and costed by the model, and not claimed optimal."""
    policy: str
    cost: float
    """Expected over the actual paths, with the plan's own cost."""
    foresight_cost: float
    """What `evaluate` gives on the same paths, or its lower bound if it is not certified, or NaN if it has none.

    No policy costs less. Where the policy misses a service level, foresight may miss it as far.
    """
    believed: str
    """A sentence on the scenarios that the policy believed."""

    @property
    def status(self) -> str:
        """feasible, or interrupted if it holds only the paths that were finished."""
        return self.result.status

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return self.figures() | self.result.to_dict()

    def figures(self) -> dict[str, Any]:
        """What it adds to its result."""
        return {"policy": self.policy, "cost": self.cost, "foresight_cost": self.foresight_cost}

    def _summary(self) -> Summary:
        more = f", {self.cost / self.foresight_cost - 1:z.1%} more" if self.foresight_cost > 0 else ""
        note = f"Day by day with the policy {self.policy} it costs {self.cost:,.2f}{more}."
        if math.isfinite(self.foresight_cost):
            note = f"With foresight this plan would cost at least {self.foresight_cost:,.2f}. {note}"
        else:
            note += " Its cost with foresight could not be certified."
        notes = [self.result.advice, note] if self.status == "interrupted" else [note]
        return self.result._summary()._replace(notes=notes)


def simulate(
    case: cases.Case,
    plan: Any,
    actual: Any,
    *,
    policy: str | Policy = "lookahead",
    workers: int | None = None,
    progress: bool = True,
    **model: Any,
) -> Simulation:
    """Run a plan through epidemics that are revealed one day at a time.

    After an interrupt it returns the paths that are finished.

    Args:
        case: A medical case, as for `solve`.
        plan: A table or file of stock, or a `Result` or its JSON file.
        actual: What happens: `Scenarios`, or a file or DataFrame of scenarios or of published patients.
        policy: "lookahead", "myopic", or a function that takes a `Day` and returns a `Decision`.
        **model: The arguments of `problem`. Its scenarios are those that the planner believes.
    """
    name, policy = as_policy(policy)
    believed, published = _posed(case, model)
    instance = believed.instance
    stock = api.stock_table(believed, plan, model.get("reading"))
    paths, days = read_paths(actual, instance, model.get("reading"), **published)
    if len(days) < len(instance.days):
        raise InputError(
            f"actual runs from {instance.days[days[0]]} to {instance.days[days[-1]]}. Give all the days from "
            f"{instance.days[0]} to {instance.days[-1]}, or use `today` for an epidemic that is not over."
        )
    # A policy may miss a service level. That is reported, and costs nothing.
    problem = replace(believed, scenarios=paths, risk=None).priced(dict.fromkeys(instance.supplies, 0.0))
    problem = _holding(problem, stock)
    problem.check_penalties()
    check_decidable(problem.form)
    first_morning = believed.start.with_stock(stock)
    courses: list[Course] = []
    with interrupts.until_interrupted() as stop:
        with running(believed, workers, progress) as setting:
            for k, patients in enumerate(paths.by_class(instance)):
                market = {field: paths.values_of(instance, field)[k] for field in MARKET}
                course = Course(setting, first_morning, patients, market, f"path {k + 1} of {len(paths)}, ")
                for _ in days:
                    course.follow(policy)
                courses.append(course)
        foresight = _foresight(problem, stock, courses, workers=workers, progress=progress)
    if stop.has_heard:
        problem = _first_paths(len(courses), problem)
        foresight = _foresight(
            problem, stock, courses, workers=workers, progress=False, time_limit=_LAST_SECONDS
        )
    result = _verified(problem, foresight, stock, courses, name, setting)
    if stop.has_heard:
        result = replace(result, status="interrupted", _was_interrupted=True, _paths_asked=len(paths))
    cost = sum(result.costs.values())
    return Simulation(result, name, cost, _least_cost(foresight, cost), believed.assumptions)


def _posed(case: cases.Case, model: dict[str, Any]) -> tuple[MedicalProblem, dict[str, Any]]:
    """The believed problem, and how to read a published table of what happens."""
    published = {name: model.get(name) for name in ("column", "stay", "where", "period", "sheet")}
    if model.get("patients") is None:
        model = {name: value for name, value in model.items() if name not in published}
    else:
        published = {"stay": published["stay"]}
    problem = api.problem_for(case, model, simulate)
    if not isinstance(problem, MedicalProblem):
        raise InputError(f"simulate needs a medical case, since '{problem.name}' has no days.")
    check_unchanged(problem)
    return problem, published


def _holding(problem: MedicalProblem, stock: Array) -> MedicalProblem:
    """The problem with room for a plan's stock in the warehouses, though its scenarios may not need that much."""
    return problem.allowing(np.maximum(problem.most_useful, stock[len(problem.instance.hospitals) :]))


def _first_paths(count: int, problem: MedicalProblem) -> MedicalProblem:
    """The problem on its first `count` paths, whose probabilities are scaled to sum to 1."""
    probability = problem.probability[:count]
    if not probability.any():
        raise KeyboardInterrupt("Interrupted before any path was finished.")
    return problem.reweighted(np.arange(count), probability / probability.sum())


def _foresight(problem: MedicalProblem, stock: Array, courses: list[Course], **settings: Any) -> Result:
    """The plan evaluated on the paths of the courses. Where they miss a service level, it may miss it as far."""
    case = problem.instance
    plan = problem.plans.first_stage(stock)
    if case.service_level.any():
        unmet = problem.probability @ np.array([course.unmet for course in courses])
        need = np.array([expected_need(problem, j) or 1.0 for j in range(len(case.supplies))])
        levels = np.clip(1 - unmet / need - _LEVEL_SLACK, 0, case.service_level)
        problem = _holding(
            replace(problem, instance=case.replace(service_level=levels), shortage_prices=None), stock
        )
    return solving.evaluate(problem, plan, fair=False, **settings)


def _least_cost(foresight: Result, policy_cost: float) -> float:
    """A cost that no policy beats: that of foresight if it is certified, or else its bound, or else NaN."""
    least = foresight.expected_cost if foresight.status == "optimal" else foresight.lower_bound
    # An optimum is only certified within a gap, and the policy may have found a better point in that gap.
    return math.nan if least is None else min(least, policy_cost)


@contextmanager
def running(problem: MedicalProblem, workers: int | None, progress: bool) -> Iterator[Setting]:
    """The setting of a run, with its threads and its progress line."""
    workers = usable_cores() if workers is None else check_count("workers", workers)
    check_unchanged(problem)
    problem = _with_shortage_prices(problem, workers, progress)
    run = Run(workers=workers, activity="build")
    with run.active(is_orderly=False), showing_progress(run, ()) if progress else nullcontext():
        yield Setting.of(problem, run)


def _with_shortage_prices(problem: MedicalProblem, workers: int, progress: bool) -> MedicalProblem:
    """The problem with the penalties that its service levels imply. No single day can keep a level."""
    if not problem.instance.service_level.any() or problem.shortage_prices is not None:
        return problem
    neutral = replace(problem, risk=None, budget=None)
    best = solving.solve(neutral, gap=_PRICING_GAP, workers=workers, fair=False, progress=progress)
    if best.status == "interrupted":
        raise KeyboardInterrupt("Interrupted before any day was planned.")
    if best.objective is None or best.service["implied_penalty"].isna().any():
        raise InputError(
            f"The service levels imply no price of a shortage in the believed scenarios. {best.advice} "
            "Lower the service_level, or give a penalty in its place."
        )
    return problem.priced(best.service["implied_penalty"].to_dict())


def _verified(
    problem: MedicalProblem,
    foresight: Result,
    stock: Array,
    courses: list[Course],
    policy: str,
    setting: Setting,
) -> "_PolicyResult":
    """The policy's deliveries as a result. The bound is that of foresight, so the gap is what that is worth."""
    run = setting.run
    form = problem.form
    first_stage = problem.repair_plan(form, problem.plans.first_stage(stock))  # without its rounding errors
    plan = pd.Series(first_stage, pd.Index(problem.plan_names, name="variable"), name="value")
    recourse = np.array(
        [as_second_stage(problem.instance, form, each.decisions, each.state) for each in courses]
    )
    recourse, holds = problem.verify(form, plan.to_numpy(), recourse)
    if not holds.all():
        path = problem.scenario_names[holds.argmin()]
        raise SolverError(f"The deliveries on the path '{path}' break a constraint.")
    costs = {
        name: float(problem.probability @ cost.objective(plan.to_numpy(), recourse))
        for name, cost in problem.named_costs.items()
    }
    tile = Tile(np.arange(len(courses)), np.arange(form.recourse_size), recourse)
    return _PolicyResult(
        problem=problem,
        status="feasible",
        solver=policy,
        settings={"workers": run.workers},
        history=foresight.history[:0],
        seconds={"total": run.elapsed},
        costs=costs,
        _bound=foresight.lower_bound,
        _plan=plan,
        _shortage_prices=setting.shortage_prices,
        _recourse=(RecourseTable(recourse.shape, [tile]), form.recourse_names),
        _shipped=np.array([np.stack([day.shipped for day in each.decisions], axis=-1) for each in courses]),
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _PolicyResult(Result):
    _shipped: Array
    _shortage_prices: dict[str, float]
    _paths_asked: int = 0

    @property
    def is_evaluation(self) -> bool:
        return True

    @property
    def advice(self) -> str:
        if self.status == "interrupted":
            count = len(self.problem.scenario_names)
            return f"Interrupted, so this is partial: it has {count} of {self._paths_asked} paths."
        return "These deliveries were decided day by day, and the bound is their cost with foresight."

    @cached_property
    def _solution(self) -> Solution:
        return _DatedSolution(
            **vars(super()._solution), dated=self._shipped, shortage_prices=self._shortage_prices
        )


@dataclass(frozen=True, eq=False)
class _DatedSolution(MedicalSolution):
    """The model knows only each route's total. The policy also chose the days."""

    dated: Array
    """Scenario x warehouse x hospital x supply x day."""
    shortage_prices: dict[str, float] = field(kw_only=True)
    """What the policy took each service level to imply."""

    @cached_property
    def service(self) -> pd.DataFrame:
        table = super().service
        return table.assign(implied_penalty=table.index.map(self.shortage_prices))

    @cached_property
    def delivery_arrays(self) -> Deliveries:
        purchased, donated, drawn = super().delivery_arrays.arrays
        shipped = np.minimum(self.dated.sum(axis=1), drawn)
        return Deliveries(purchased, donated, drawn - shipped, shipped if self.case.warehouses else None)

    @cached_property
    def shipments(self) -> pd.DataFrame:
        axes = {"scenario": self.scenario_names, **self.case.axes("warehouse", "hospital", "supply", "day")}
        return nonzero_rows(self.dated, **axes)
