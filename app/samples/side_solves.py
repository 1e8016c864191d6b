"""The solves before and after the main one. They share a clock, a progress line and an orderly stop."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

from epistock.model.arrays import Array
from epistock.model.two_stage.drawing import Draw
from epistock.model.two_stage.problem import Problem
from epistock.solvers import solve as solving
from epistock.solvers.core.deadline import DeadlineError
from epistock.solvers.core.progress import showing_progress
from epistock.solvers.core.run import Run, checked_time_limit
from epistock.solvers.parallel.communicator import world
from epistock.solvers.result import Result


@dataclass(frozen=True)
class SideSolves:
    """Every method is collective, and raises `DeadlineError` on all ranks if it could not finish."""

    run: Run
    workers: int | None

    def redraw(self, problem: Problem, draw: Draw, plan: Array | None = None) -> Problem:
        """The problem in another sample, with room for `plan`. It is compiled, so that its parts need not be."""

        def compiled() -> Problem:
            other = problem.redrawn(draw)
            if plan is not None:
                other = other.admitting(plan)
            _ = other.form
            return other

        self._stop_if_due()
        try:
            return self.run.must_stop.wait_for(compiled)
        finally:
            self._stop_if_due()

    def solve(self, problem: Problem, **settings: Any) -> Result:
        """The best plan for `problem`."""
        return self._finished(partial(solving.solve, problem, fair=False, **settings))

    def evaluate(self, problem: Problem, plan: Array, **settings: Any) -> Result:
        """The cost of `plan`."""
        return self._finished(partial(solving.evaluate, problem, plan, **settings))

    def _finished(self, compute: Callable[..., Result]) -> Result:
        self._stop_if_due()
        try:
            result = compute(time_limit=self.run.must_stop.remaining, workers=self.workers, progress=False)
        except KeyboardInterrupt:  # it had no plan yet, but the caller may have one
            if world().size > 1:
                raise
            raise DeadlineError("interrupted") from None
        if any(world().gather(result._was_interrupted or result.status == "interrupted")):
            raise DeadlineError("interrupted")
        if result.status == "time_limit":
            raise DeadlineError("time_limit")
        return result

    def _stop_if_due(self) -> None:
        if reasons := set(filter(None, world().gather(self.run.must_stop()))):
            raise DeadlineError("interrupted" if "interrupted" in reasons else "time_limit")


@contextmanager
def side_solves(settings: Mapping[str, Any], spent: float, share: float) -> Iterator[SideSolves]:
    """Solves that may take this `share` of the time that is left, once `spent` seconds of the limit are gone."""
    limit = checked_time_limit(settings["time_limit"])
    if limit < math.inf:
        limit = spent + share * (limit - spent)
    run = Run(time_limit=limit, started=time.perf_counter() - spent)
    is_shown = settings["progress"] and world().rank == 0
    with run.active(), showing_progress(run, []) if is_shown else nullcontext():
        yield SideSolves(run, settings["workers"])
