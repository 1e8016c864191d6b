"""The one loop that drives every backend: limits, history, the incumbent and the stopping test."""

import math
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from epistock.model.errors import WrongBoundError
from epistock.model.two_stage.problem import Problem
from epistock.solvers.backend import Candidate, Step
from epistock.solvers.core.certificate import Certified, certify
from epistock.solvers.core.run import Run, relative_gap

_ROUNDING = 1e-7
"""How far, relatively, a bound may exceed a feasible cost before it counts as wrong."""

_REPRICE_ABOVE = 1e-6
"""With a wider gap than this, the backend's own deliveries may be noticeably dearer than need be."""


@dataclass(eq=False)
class Search:
    """What is known so far, in terms of the minimisation."""

    problem: Problem
    run: Run
    history: list[dict[str, float]] = field(default_factory=list)
    best: Certified | None = None
    lower_bound: float = -math.inf
    status: str = "residual_test"
    _claimed: Candidate | None = None
    """The cheapest candidate by its backend's own figure, if that is not certified yet."""
    _unpriced: Candidate | None = None
    """The latest candidate that came without a cost."""

    @property
    def cost(self) -> float:
        """The certified cost of the best solution."""
        return self.best.cost if self.best else math.inf

    @property
    def gap(self) -> float:
        """The certified gap."""
        return relative_gap(self.cost, self.lower_bound)

    def follow(
        self, steps: Iterable[Step], watch: Callable[[dict[str, Any], Step], object] | None = None
    ) -> None:
        """Take steps until the certified gap is small enough, a limit is reached or the backend ends."""
        run, iterator = self.run, iter(steps)
        try:
            for step in iterator:
                hoped = self._take(step)
                if relative_gap(hoped, self.lower_bound) <= run.gap:
                    self._certify_pending()
                    hoped = self.cost
                row = {
                    "iteration": len(self.history) + 1,
                    "seconds": run.elapsed,
                    "objective": hoped,
                    "lower_bound": self.lower_bound,
                    "gap": max(0.0, relative_gap(hoped, self.lower_bound)),
                    **step.residuals,
                }
                self.history.append(row)
                if watch:
                    watch(row, step)
                spent = len(self.history) == run.options.max_iterations
                reasons = run.comm.gather(step.stop or run.must_stop() or (spent and "iteration_limit"))
                if self.gap <= run.gap or any(reasons):
                    self.status = next(filter(None, reasons), self.status)
                    break
        except BaseException as error:
            if isinstance(iterator, Generator) and run.comm.size > 1:
                iterator.throw(error)  # an orderly close may be collective, and the other ranks go on
            raise
        finally:
            if isinstance(iterator, Generator):
                iterator.close()
        if self.status not in ("infeasible", "unbounded"):
            self._conclude()

    def offer(self, candidate: Candidate) -> None:
        """Certify `candidate`, and keep it if it is the best."""
        with self.run.timing("certificate"):
            certified = certify(self.problem, candidate, self.run)
        if certified and certified.cost <= self.cost:
            self.best = certified

    def _take(self, step: Step) -> float:
        """Note a step. Returns the best cost that may be hoped for."""
        if step.lower_bound > self.lower_bound:
            self.lower_bound = max(float(step.lower_bound), self._least_cost)
        hoped = min(self.cost, self._claimed.cost if self._claimed else math.inf)
        if step.candidate and not math.isfinite(step.candidate.cost):
            self._unpriced = step.candidate
        elif step.candidate and step.candidate.cost < hoped:
            self._claimed, hoped = step.candidate, step.candidate.cost
        return hoped

    @cached_property
    def _least_cost(self) -> float:
        return min(self.run.comm.gather(self.problem.least_cost))

    def _certify_pending(self) -> None:
        if self._claimed:
            self.offer(self._claimed)
        self._claimed = None

    def _conclude(self) -> None:
        self._certify_pending()
        if self._unpriced and self.gap > self.run.gap:
            self.offer(self._unpriced)
        if self.best and not self.best.is_priced and self.gap > _REPRICE_ABOVE:
            self.offer(Candidate(self.best.plan))
        self.settle()

    def settle(self) -> None:
        """Bring the bound, the status and the history's last row in line with the best solution."""
        if self.gap < -_ROUNDING:
            raise WrongBoundError(
                f"The backend's lower bound {self.lower_bound:,.6f} is wrong: a feasible plan costs {self.cost:,.6f}."
            )
        self.lower_bound = min(self.lower_bound, self.cost)
        if self.gap <= self.run.gap:
            self.status = "optimal"
        if self.history and self.best:
            self.history[-1].update(objective=self.cost, lower_bound=self.lower_bound, gap=self.gap)
