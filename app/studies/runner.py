"""The many solves behind one study: their shared settings, progress and worst status."""

import inspect
import math
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from epistock import api, cases
from epistock.data import ReadOptions
from epistock.model import interrupts
from epistock.model.arrays import Array
from epistock.model.errors import InputError, SolverError, unknown
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.problem import Problem
from epistock.posing import Unposed, pose
from epistock.solvers import solve as solving
from epistock.solvers.backend import Backend
from epistock.solvers.core.deadline import restoring_switch_interval
from epistock.solvers.core.progress import showing_progress
from epistock.solvers.core.run import Run
from epistock.solvers.result import Result

_SETTINGS = ("solver", "gap", "time_limit", "workers", "options", "progress")
_QUIET_SECONDS = 2.0


@dataclass(eq=False)
class Runner:
    """Solves with one set of settings. `time_limit` holds for each solve, and an interrupt ends the study."""

    solver: str | Backend = "auto"
    gap: float = 1e-6
    time_limit: float | None = None
    workers: int | None = None
    options: Mapping[str, Any] | None = None
    progress: bool = True
    status: str = "optimal"
    _started: float = field(default_factory=time.perf_counter)
    _last_said: float = 0.0

    def say(self, activity: str, at_once: bool = False) -> None:
        """Report on stderr. Unless `at_once`, not during the first seconds, nor more often than every few."""
        elapsed = time.perf_counter() - self._started
        if self.progress and (at_once or elapsed - self._last_said >= _QUIET_SECONDS):
            self._last_said = elapsed
            print(f"[{elapsed:5.0f} s] {activity}", file=sys.stderr, flush=True)

    @restoring_switch_interval()
    def pose(self, case: cases.Case, model: Mapping[str, Any]) -> Problem:
        """The problem for a case, which must be read and drawn within the time limit."""
        problem, _ = pose(case, model, self.time_limit)
        if isinstance(problem, Unposed):
            raise SolverError(
                f"The time limit came while the scenarios of '{problem.name}' were read or drawn. "
                "Ask for fewer scenarios, or raise the limit."
            )
        return cases.as_posed(problem)

    @interrupts.breaking_off()
    def solve(self, problem: Problem, fair: bool = False, **changes: Any) -> Result:
        """The optimum of `problem`."""
        settings = {name: getattr(self, name) for name in _SETTINGS}
        return self._noted(solving.solve(problem, fair=fair, **{**settings, **changes}))

    def plan(self, problem: Problem, fair: bool = False) -> Result:
        """`solve`, for a study that cannot go on without a plan."""
        result = self.solve(problem, fair)
        if result.objective is None:
            raise SolverError(f"'{problem.name}' has no plan: its status is {result.status}. {result.advice}")
        return result

    @interrupts.breaking_off()
    def evaluate(self, problem: Problem, plan: Array) -> Result:
        """The cost of `plan`."""
        settings = {"gap": self.gap, "workers": self.workers, "progress": self.progress}
        return self._noted(solving.evaluate(problem, plan, fair=False, **settings))

    @interrupts.breaking_off()
    def judge(self, problem: Problem, plan: Any, reading: ReadOptions | None, fair: bool = False) -> Result:
        """The result of a user's plan, in any form that `epistock.evaluate` takes. It must be feasible."""
        settings: dict[str, Any] = {"gap": self.gap, "workers": self.workers, "progress": self.progress}
        result = self._noted(api.evaluate(problem, plan, fair=fair, reading=reading, **settings))
        if result.objective is None:
            raise SolverError(f"This plan has no cost: its status is {result.status}. {result.advice}")
        return result

    @property
    def caveats(self) -> tuple[str, ...]:
        """A note if some solve stopped short."""
        if self.status == "optimal":
            return ()
        return (
            f"A solve stopped short of the gap asked for ({self.status}), so these figures are less exact.",
        )

    def _noted(self, result: Result) -> Result:
        if result.status == "interrupted":  # under MPI, the signal may have gone to another rank
            raise KeyboardInterrupt
        if self.status == "optimal" and result.status not in ("infeasible", "unbounded"):
            self.status = result.status
        return result


@contextmanager
def new_run(like: Result, activity: str, progress: bool) -> Iterator[Run]:
    """A run for work below `solve`, with the gap and workers of a result. Ctrl-C ends the study."""
    run = Run(gap=like.settings["gap"], workers=like.settings["workers"], activity=activity)
    with run.active(is_orderly=False), showing_progress(run, []) if progress else nullcontext():
        yield run


def split_arguments(arguments: Mapping[str, Any]) -> tuple[Runner, dict[str, Any]]:
    """A study's keywords as a runner, and those that `epistock.problem` takes."""
    model = [name for name in inspect.signature(cases.problem).parameters if name != "case"]
    if unknown_names := set(arguments) - {*model, *_SETTINGS}:
        raise unknown("argument", unknown_names.pop(), [*model, *_SETTINGS])
    settings = {name: value for name, value in arguments.items() if name in _SETTINGS}
    return Runner(**settings), {name: arguments[name] for name in model if name in arguments}


def solved(result: Result, study: str) -> Result:
    """`result`, which must hold a plan."""
    if not isinstance(result, Result):
        raise InputError(f"{study} takes the result of solve or evaluate, not {type(result).__name__}.")
    if result.objective is None:
        raise InputError(
            f"{study} needs a plan, and this result's status is {result.status}. {result.advice}"
        )
    return result


def scenario_costs(result: Result) -> Array:
    """The total cost in each scenario that can happen. In a maximisation it is minus the profit."""
    return result.problem.scenario_costs(result._solution)


def risk_weights(problem: Problem, costs: Array) -> Array:
    """The distribution under which the mean of `costs` is the problem's objective."""
    return problem.risk.checked_weights(costs, problem.probability) if problem.risk else problem.probability


def margin_of(result: Result) -> float:
    """The distance between its bounds, which is infinite if one is unknown."""
    if result.lower_bound is None or result.upper_bound is None:
        return math.inf
    return abs(result.upper_bound - result.lower_bound)


def cash_now(result: Result) -> float:
    """What a medical plan's stock and warehouses cost, which is what a budget limits."""
    parts = medical_problem(result, "The cash").compiled.costs
    return sum(result.costs[cost.name] for cost in parts if cost.paid == "now")


def medical_problem(result: Result, study: str) -> MedicalProblem:
    """The problem of `result`, which must be a solved medical one."""
    problem = solved(result, study).problem
    return problem.medical(f"{study} is about hospitals and supplies, and '{problem.name}' has none.")
