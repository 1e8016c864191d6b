"""The one loop that drives every backend: limits, history, the incumbent and the stopping test."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from epistock.model.errors import WrongBoundError
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.backend import Candidate, Step
from epistock.solvers.core.blocks import plan_for_likeliest, with_whole_numbers
from epistock.solvers.core.certificate import Certified, certify, seconds_to_certify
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

_POOR_GAP = 0.1
"""A run that is cut short with a wider gap than this may not have come as far as the plan for one scenario."""

_KEPT_CLAIMS = 3
"""If the certificate rejects the cheapest claim, those before it are tried, up to this many in all."""

_REHEARSE_FROM = 5_000_000
"""The certificate of fewer second-stage variables, in all scenarios, fits into the overtime."""


@dataclass(eq=False)
class Search:
    """What is known so far, in terms of the minimisation. All methods are collective."""

    problem: Problem
    run: Run
    history: list[dict[str, float]] = field(default_factory=list)
    best: Certified | None = None
    lower_bound: float = -math.inf
    status: str = "residual_test"
    _claims: deque[Candidate] = field(default_factory=lambda: deque(maxlen=_KEPT_CLAIMS))
    """The cheapest candidates by their backend's own figures that are not certified yet, the cheapest last."""
    _certificate_seconds: float | None = None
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
        run = self.run
        iterator = iter(steps)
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
                is_spent = len(self.history) == run.options.max_iterations
                reason = step.stop or run.must_stop() or ("iteration_limit" if is_spent else None)
                reasons = run.comm.gather(reason or ("time_limit" if self._needs_time_to_certify() else None))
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
        run = self.run
        best = self.best
        is_possible = best and self.problem.shortfalls and not network_obstacle(self.problem)
        if best is None or not all(run.comm.gather(bool(is_possible) and not run.must_return())):
            return
        with run.timing("fair"):
            fair = certify(self.problem, best, run, fair=True)
        is_found = isinstance(fair, Certified) and fair.misses_rows == best.misses_rows
        if (
            isinstance(fair, Certified)
            and is_found
            and (self.gap > run.gap or relative_gap(fair.cost, self.lower_bound) <= run.gap)
        ):
            self.best = fair
            self._settle()

    def _offer(self, candidate: Candidate, deadline: Deadline | None = None) -> bool:
        """Certify `candidate`, and keep it if it is the best. Returns whether it is a solution."""
        found: Candidate | str = candidate
        if not isinstance(candidate, Certified):
            with self.run.timing("certificate"):
                found = certify(self.problem, candidate, self.run, deadline=deadline)
        if not isinstance(found, Certified) or (found.misses_rows and found is not candidate):
            return False  # only `evaluate` accepts a plan that misses a row, and has certified it itself
        if found.cost <= self.cost:
            self.best = found
        return True

    def _offer_guess(self, guess: Candidate) -> None:
        """Offer a plan that nobody has evaluated. It may be that of a relaxation."""
        run = self.run
        if self.best is None:
            run.must_return.postpone(_LAST_SECONDS)
        plan = run.comm.broadcast(with_whole_numbers(self.problem.form, guess.plan, run.must_return))
        self._offer(guess if plan is None else Candidate(plan))

    def _take(self, step: Step) -> float:
        """Note a step. Returns the least cost that is certified or claimed."""
        if step.multipliers is not None:
            self.run.multipliers = step.multipliers
        if step.lower_bound > self.lower_bound:
            self.lower_bound = max(float(step.lower_bound), self._least_cost)
        cost = min(self.cost, self._claims[-1].cost if self._claims else math.inf)
        if step.candidate and not math.isfinite(step.candidate.cost):
            self._latest = step.candidate
        elif step.candidate and step.candidate.cost < cost:
            if self._claims:  # a recourse can take gigabytes
                self._claims[-1] = Candidate(self._claims[-1].plan, self._claims[-1].cost)
            self._claims.append(step.candidate)
            cost = step.candidate.cost
        return cost

    @cached_property
    def _least_cost(self) -> float:
        return min(self.run.comm.gather(self.problem.least_cost))

    def _needs_time_to_certify(self) -> bool:
        """Whether one more step would leave a long certificate too little time. Ranks may disagree."""
        run = self.run
        form = self.problem.form
        is_large = len(form.probability) * form.recourse_size > _REHEARSE_FROM
        if not (self._claims and is_large and math.isfinite(run.time_limit)):
            return False
        if self._certificate_seconds is None:
            with run.timing("certificate"):
                self._certificate_seconds = seconds_to_certify(self.problem, self._claims[-1], run)
        step_seconds = (self.history[-1]["seconds"] - self.history[0]["seconds"]) / max(
            1, len(self.history) - 1
        )
        return self._certificate_seconds > max(run.overtime, run.must_return.remaining - step_seconds)

    def _certify_claimed(self) -> None:
        """A cost in the history is a promise, so the clock does not cut its certificate short."""
        # An integer second stage could take hours to solve again, so there only a given recourse is safe.
        is_quick = all(self.run.comm.gather(Feature.INTEGER_RECOURSE not in self.problem.features))
        while self._claims and self._claims[-1].cost < self.cost:
            if self._offer(self._claims.pop(), Deadline() if is_quick else None):
                break
        self._claims.clear()

    def _try_likeliest(self) -> None:
        """Offer the plan for one scenario, if the run was cut short with a poor plan or none."""
        run = self.run
        if self.best is None:
            is_wanted = self.status in ("time_limit", "interrupted", "iteration_limit")
        else:
            has_time = not any(run.comm.gather(run.must_return()))
            is_wanted = self.status in ("time_limit", "interrupted") and self.gap > _POOR_GAP and has_time
        if is_wanted:
            seconds = min(max(run.must_return.remaining, _LAST_SECONDS), run.overtime) / 3
            plan = plan_for_likeliest(self.problem.form, Deadline(seconds))
            self._offer_guess(Candidate(run.comm.broadcast(plan)))

    def _conclude(self) -> None:
        self.run.must_return.postpone(_LAST_SECONDS)
        self._certify_claimed()
        if self._latest and self.gap > self.run.gap:
            self._offer_guess(self._latest)
        self._try_likeliest()
        if self.best and not self.best.is_priced and self.gap > _EVALUATE_ABOVE:
            # An integer second stage can take as long to solve again as the whole problem did.
            is_quick = Feature.INTEGER_RECOURSE not in self.problem.features and not self.run.must_return()
            if all(self.run.comm.gather(is_quick)):
                self._offer(Candidate(self.best.plan))
        self._settle()

    def _settle(self) -> None:
        """Bring the bound, the status and the history's last row in line with the best solution."""
        if self.gap < -_ROUNDING:
            bound = self.lower_bound
            self.lower_bound = -math.inf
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
