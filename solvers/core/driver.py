"""The one loop that drives every backend: limits, history, the incumbent and the stopping test."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from epistock.model.errors import WrongBoundError
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.backend import Candidate, Step
from epistock.solvers.core.blocks import plan_for_likeliest
from epistock.solvers.core.certificate import Certified, certify
from epistock.solvers.core.deadline import Deadline, DeadlineError
from epistock.solvers.core.evaluation import network_obstacle
from epistock.solvers.core.run import Run, relative_gap

Watch = Callable[[dict[str, Any], Step], object]

_ROUNDING = 1e-7
"""How far, relatively, a bound may exceed a feasible cost before it counts as wrong."""

_LAST_SECONDS = 0.6
"""However late the backend ends, the certificate gets this long."""

_EVALUATE_ABOVE = 1e-6
"""With a wider gap than this, the backend's own deliveries may be noticeably dearer than need be."""


@dataclass(eq=False)
class Search:
    """What is known so far, in terms of the minimisation. All methods are collective."""

    problem: Problem
    run: Run
    history: list[dict[str, float]] = field(default_factory=list)
    best: Certified | None = None
    lower_bound: float = -math.inf
    status: str = "residual_test"
    _claimed: Candidate | None = None
    """The cheapest candidate by its backend's own figure, if that is not certified yet."""
    _latest: Candidate | None = None
    """The latest candidate that came without a cost."""

    @property
    def cost(self) -> float:
        """The certified cost of the best solution."""
        return self.best.cost if self.best else math.inf

    @property
    def gap(self) -> float:
        """The certified gap."""
        return relative_gap(self.cost, self.lower_bound)

    def follow(self, steps: Iterable[Step], watch: Watch | None = None) -> None:
        """Take steps until the certified gap is small enough, a limit is reached or the backend ends."""
        run, iterator = self.run, iter(steps)
        try:
            for step in iterator:
                cost = self._take(step)
                if relative_gap(cost, self.lower_bound) <= run.gap:
                    self._certify_claimed()
                    cost = self.cost
                row = {
                    "iteration": len(self.history) + 1,
                    "seconds": run.elapsed,
                    "objective": cost,
                    "lower_bound": self.lower_bound,
                    "gap": max(0.0, relative_gap(cost, self.lower_bound)),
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
            if isinstance(error, DeadlineError) and run.comm.size == 1:
                self.status = error.reason
            else:
                if isinstance(iterator, Generator) and run.comm.size > 1:
                    iterator.throw(error)  # an orderly close may be collective, and the other ranks go on
                raise
        finally:
            if isinstance(iterator, Generator):
                iterator.close()
        if self.status not in ("infeasible", "unbounded"):
            self._conclude()

    def make_fair(self) -> None:
        """Take the fairest of the best plan's cheapest deliveries, where the second stage is a network."""
        run, best = self.run, self.best
        is_possible = best and self.problem.shortfalls and not network_obstacle(self.problem)
        if best is None or not all(run.comm.gather(bool(is_possible) and not run.must_return())):
            return
        with run.timing("fair"):
            fair = certify(self.problem, best, run, fair=True)
        if isinstance(fair, Certified) and (
            self.gap > run.gap or relative_gap(fair.cost, self.lower_bound) <= run.gap
        ):
            self.best = fair
            self._settle()

    def _offer(self, candidate: Candidate) -> None:
        """Certify `candidate`, and keep it if it is the best."""
        with self.run.timing("certificate"):
            found = (
                candidate if isinstance(candidate, Certified) else certify(self.problem, candidate, self.run)
            )
        if isinstance(found, Certified) and found.cost <= self.cost:
            self.best = found

    def _take(self, step: Step) -> float:
        """Note a step. Returns the least cost that is certified or claimed."""
        if step.lower_bound > self.lower_bound:
            self.lower_bound = max(float(step.lower_bound), self._least_cost)
        cost = min(self.cost, self._claimed.cost if self._claimed else math.inf)
        if step.candidate and not math.isfinite(step.candidate.cost):
            self._latest = step.candidate
        elif step.candidate and step.candidate.cost < cost:
            self._claimed, cost = step.candidate, step.candidate.cost
        return cost

    @cached_property
    def _least_cost(self) -> float:
        return min(self.run.comm.gather(self.problem.least_cost))

    def _certify_claimed(self) -> None:
        if self._claimed:
            self._offer(self._claimed)
        self._claimed = None

    def _conclude(self) -> None:
        self.run.must_return.postpone(_LAST_SECONDS)
        self._certify_claimed()
        if self._latest and self.gap > self.run.gap:
            self._offer(self._latest)
        if self.best is None and self.status in ("time_limit", "interrupted"):
            plan = self.run.comm.broadcast(plan_for_likeliest(self.problem.form, Deadline(_LAST_SECONDS / 3)))
            self.run.must_return.postpone(_LAST_SECONDS)
            self._offer(Candidate(plan))
        if self.best and not self.best.is_priced and self.gap > _EVALUATE_ABOVE:
            # An integer second stage can take as long to solve again as the whole problem did.
            is_quick = Feature.INTEGER_RECOURSE not in self.problem.features and not self.run.must_return()
            if all(self.run.comm.gather(is_quick)):
                self._offer(Candidate(self.best.plan))
        self._settle()

    def _settle(self) -> None:
        """Bring the bound, the status and the history's last row in line with the best solution."""
        if self.gap < -_ROUNDING:
            bound, self.lower_bound = self.lower_bound, -math.inf
            raise WrongBoundError(
                f"The backend's lower bound {bound:,.6f} is wrong: a feasible plan costs {self.cost:,.6f}."
            )
        self.lower_bound = min(self.lower_bound, self.cost)
        if self.gap <= self.run.gap:
            self.status = "optimal"
        if self.history and self.best:
            self.history[-1].update(objective=self.cost, lower_bound=self.lower_bound, gap=self.gap)


def abandonable(start: Callable[[], Iterable[Step]], run: Run) -> Iterator[Step]:
    """The steps of `start()`. One that overruns the time limit, as a first compilation can, is given up."""
    with run.must_stop.thread(run.overtime / 2) as call:
        steps = call(lambda: iter(start()))
        while step := call(lambda: next(steps, None)):
            try:
                yield step
            except GeneratorExit:
                if isinstance(steps, Generator):
                    steps.close()
                raise
