"""The paper's Algorithm 1: progressive hedging on the stochastic variational inequality (22).

Each scenario solves the system (33) alone, pulled towards a common first stage by a proximal term and its own
multipliers. The first stages are averaged, and each scenario's multipliers grow with its distance from the average.
The smoothing parameter mu is lowered whenever the residual (34) is small enough.

All this falls apart by supply, each with its own `SupplyHedging`. Only the residual (34), and so mu, is common.
The tuned preset solves (33) with a barrier term that falls from one iteration to the next. A supply is settled once
that term is too small to matter for the gap. The paper preset knows no gap, and stops on (34) alone.
"""

import math
from collections.abc import Iterator

import numpy as np

from epistock.model.medical.problem import MedicalProblem
from epistock.solvers.backend import Candidate, Step, Stop
from epistock.solvers.core.checkpoint import Checkpoint
from epistock.solvers.core.evaluation import subproblems_of
from epistock.solvers.core.run import Run
from epistock.solvers.phm import reporting
from epistock.solvers.phm.hedging import SupplyHedging
from epistock.solvers.phm.incumbents import Incumbents
from epistock.solvers.phm.supply import Supply

_MOST_ITERATIONS = 20_000
_CHECK_EVERY, _SHORT_RUN = 4, 50
"""A bound costs a quarter of an iteration, so only a short run that may end at once gets one every time."""


def solve(problem: MedicalProblem, run: Run) -> Iterator[Step]:
    """Start or resume the method, and report each iteration to the driver."""
    with run.timing("build"):
        method = Algorithm(problem, run)
        checkpoint = Checkpoint(problem, run, f"phm with preset={run.options.preset}")
        if saved := checkpoint.load():
            method.mu = reporting.resume(saved, method.hedgings, method.incumbents)
    try:
        for iteration in range(1, (run.options.max_iterations or _MOST_ITERATIONS) + 1):
            step = method.iterate(iteration)
            if checkpoint.due():
                reporting.save(checkpoint, method.hedgings, method.incumbents, method.mu)
            yield step
        yield Step(stop="iteration_limit")
    except GeneratorExit:
        reporting.save(checkpoint, method.hedgings, method.incumbents, method.mu)
        raise


class Algorithm:
    """The iterates of all supplies, their best plans and bounds, and mu."""

    def __init__(self, problem: MedicalProblem, run: Run) -> None:
        self.problem = problem
        self.run = run
        self.options = run.options.filled_in()
        self.is_published = self.options.preset == "paper"
        supplies = range(len(problem.instance.supplies))
        self.hedgings = [
            SupplyHedging(Supply(problem, j, run, self.is_published), self.options) for j in supplies
        ]
        for part in problem.second_stages:  # so that plans are evaluated on the kernels
            subproblems_of(problem, part, run)
        self.mu = max(self.options.mu0, problem.mu)
        self.incumbents = Incumbents(problem)

    def iterate(self, iteration: int) -> Step:
        """One iteration, on the supplies that are not yet within `goal`, their share of the gap."""
        lowers_mu = self.is_published or self.mu > self.problem.mu
        goal = self.incumbents.gap_per_supply(self.run.gap)
        active = [h for j, h in enumerate(self.hedgings) if lowers_mu or self.incumbents.is_open(j, goal)]
        for hedging in active:
            # Step 1: solve (33) for each scenario's own first stage.
            own = hedging.solve_subproblems(self.mu, goal)
            # Step 2: average them into the consensus, and update the multipliers.
            hedging.average(own)
            hedging.multipliers = hedging.multipliers + hedging.step_sizes * (own - hedging.consensus)
            hedging.accelerate()
        return self._check(iteration, active, goal, lowers_mu)

    def _check(self, iteration: int, active: list[SupplyHedging], goal: float, lowers_mu: bool) -> Step:
        """Measure the residuals, lower mu if they allow it, and update the best plan and bound."""
        run = self.run
        incumbents = self.incumbents
        hedgings = self.hedgings
        residuals = {
            "disagreement": math.hypot(*(hedging.disagreement for hedging in active)),
            "movement": math.hypot(*(hedging.movement for hedging in active)),
            "newton_steps": run.comm.sum(sum(hedging.newton_steps for hedging in hedgings)),
            "mu": self.mu,
        }
        state = reporting.watched(self.problem, hedgings, self.mu) if run.is_watched else {}
        stop: Stop | None = None if active else "residual_test"
        if lowers_mu:
            residuals["eta"] = self._residual()
            stop = "residual_test" if self._update_mu(residuals["eta"]) else None
        is_last = stop or iteration == self.options.max_iterations or any(run.comm.gather(run.must_stop()))
        with run.timing("certificate"):
            if self.is_published:  # only its last iterate is evaluated and bounded
                plan = np.column_stack([hedging.storage for hedging in hedgings])
                bound = sum(hedging.assess().bound for hedging in hedgings) if is_last else -math.inf
                return Step(Candidate(plan), bound, residuals, state, stop)
            is_due = is_last or iteration % _CHECK_EVERY == 1
            for hedging in active:
                if is_due or (hedging.is_settled and iteration <= _SHORT_RUN):
                    incumbents.update(hedging, goal)
        return Step(incumbents.candidate(), incumbents.bounds.sum(), residuals, state, stop)

    def _residual(self) -> float:
        """eta of (34)."""
        first, second = map(sum, zip(*(hedging.residual_terms() for hedging in self.hedgings), strict=True))
        violation, size = np.sqrt(np.column_stack([first, second]))
        return float(max(self.run.comm.gather((violation / (1 + size)).max())))

    def _update_mu(self, eta: float) -> bool:
        """The rule of section 5. True if the published method would now stop."""
        options = self.options
        wanted = self.problem.mu
        if not eta < options.gamma * self.mu:
            return self.is_published and not self.mu and eta < options.gamma * options.mu_limit
        if self.mu <= (wanted or options.mu_limit):
            if self.is_published:
                return True
            self.mu = wanted
        self.mu = max(options.delta * self.mu, wanted)
        for hedging in self.hedgings:
            hedging.anderson.reset()
        return False
