"""The paper's Algorithm 1: progressive hedging on the stochastic variational inequality (22).

Each scenario solves the system (33) alone, pulled towards a common first stage by a proximal term and its own
multipliers. The first stages are averaged, and each scenario's multipliers grow with its distance from the average.
The smoothing parameter mu is lowered whenever the residual (34) is small enough.

The tuned preset solves (33) with a barrier term that falls from one iteration to the next. A supply is settled once
that term is too small to matter for the gap.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.problem import MedicalProblem
from epistock.solvers.backend import Candidate, Step, Stop
from epistock.solvers.core.checkpoint import Checkpoint
from epistock.solvers.core.evaluation import subproblems_of
from epistock.solvers.core.run import Run
from epistock.solvers.phm.hedging import Hedging
from epistock.solvers.phm.incumbents import Incumbents
from epistock.solvers.phm.options import Tuning
from epistock.solvers.phm.supply import Supply
from epistock.solvers.phm.svi import Iterate, price_zero_limits

_MOST_ITERATIONS = 20_000
_EVALUATION_PAUSE = 10
"""Evaluating a plan can cost as much as this many iterations, so it is done no more often."""
_CHECK_EVERY, _SHORT_RUN = 4, 50
"""A bound costs a quarter of an iteration, so only a short run that may end at once gets one every time."""


class Algorithm:
    """Algorithm 1 falls apart by supply. Only its residual (34), and so mu, is common to all."""

    def __init__(self, problem: MedicalProblem, run: Run) -> None:
        self.problem, self.run, self.options = problem, run, run.options
        self.is_published = self.options.preset == "paper"
        tuning = Tuning.of(self.options)
        self.hedgings = [
            Hedging(
                Supply(problem, j, run, cut=not self.is_published),
                problem.probability,
                tuning,
            )
            for j in range(len(problem.instance.supplies))
        ]
        for part in problem.second_stages:  # so that plans are evaluated on the kernels
            subproblems_of(problem, part, run)
        self.mu = max(tuning.mu0, problem.mu)
        self.incumbents = Incumbents(problem)
        self.evaluate_at = np.zeros(len(self.hedgings), int)
        """The iteration of each supply at which its plan is next evaluated, or 0 until its barrier has settled."""
        self.checkpoint = Checkpoint(problem, run, f"phm with preset={self.options.preset}")
        self._restore(self.checkpoint.load())

    def steps(self) -> Iterator[Step]:
        """One step for each iteration."""
        try:
            for iteration in range(1, (self.options.max_iterations or _MOST_ITERATIONS) + 1):
                step = self._iterate(iteration)
                if self.checkpoint.due():
                    self._save()
                yield step
            yield Step(stop="iteration_limit")
        except GeneratorExit:
            self._save()
            raise

    def _iterate(self, iteration: int) -> Step:
        lowers_mu = self.is_published or self.mu > self.problem.mu
        goal = self._gap_per_supply()
        # Skip the supplies that are within their share of the gap.
        gaps = self.incumbents.costs - self.incumbents.bounds
        active = [h for h, gap in zip(self.hedgings, gaps, strict=True) if lowers_mu or not gap <= 0.9 * goal]
        for hedging in active:
            # Step 1: solve every scenario on its own.
            own = hedging.solve_subproblems(self.mu, goal)
            # Step 2: average the first stages, and update the multipliers.
            hedging.average(own)
            hedging.multipliers = hedging.multipliers + hedging.step_sizes * (own - hedging.consensus)
            hedging.accelerate()
        return self._check(iteration, active, goal, lowers_mu)

    def _gap_per_supply(self) -> float:
        # Early costs are far too high to go by, so this takes the least that the optimum's size can be.
        size = max(self.incumbents.bounds.sum(), -self.incumbents.costs.sum(), 1.0)
        return float(self.run.gap * size / len(self.hedgings))

    def _check(self, iteration: int, active: list[Hedging], goal: float, lowers_mu: bool) -> Step:
        """Measure the residuals, lower mu if they allow it, and update the best plan and bound."""
        run, incumbents = self.run, self.incumbents
        residuals = {
            "disagreement": math.hypot(*(hedging.disagreement for hedging in active)),
            "movement": math.hypot(*(hedging.movement for hedging in active)),
            "newton_steps": run.comm.sum(sum(hedging.newton_steps for hedging in self.hedgings)),
            "mu": self.mu,
        }
        state = self._state() if run.is_watched else {}
        stop: Stop | None = None if active else "residual_test"
        if lowers_mu:
            residuals["eta"] = self._residual()
            stop = "residual_test" if self._update_mu(residuals["eta"]) else None
        is_last = stop or iteration == self.options.max_iterations or any(run.comm.gather(run.must_stop()))
        if self.is_published:
            return self._published_step(bool(is_last), residuals, state, stop)
        with run.timing("certificate"):
            for hedging in active:
                if (
                    is_last
                    or iteration % _CHECK_EVERY == 1
                    or (hedging.is_settled and iteration <= _SHORT_RUN)
                ):
                    self._certify(hedging, goal)
        return Step(incumbents.candidate(), incumbents.bounds.sum(), residuals, state, stop)

    def _published_step(
        self, is_last: bool, residuals: dict[str, float], state: dict[str, Any], stop: Stop | None
    ) -> Step:
        """The published method knows no gap. Only its last iterate is evaluated and bounded."""
        plan = np.column_stack([hedging.storage for hedging in self.hedgings])
        with self.run.timing("certificate"):
            bound = sum(hedging.assess().bound for hedging in self.hedgings) if is_last else -math.inf
        return Step(Candidate(plan), bound, residuals, state, stop)

    def _certify(self, hedging: Hedging, goal: float) -> None:
        """Record the iterate's own cost and bound, and now and then evaluate its plan."""
        incumbents, j = self.incumbents, hedging.supply.index
        incumbents.record(j, hedging.assess())
        if hedging.is_settled and not self.evaluate_at[j]:
            self.evaluate_at[j] = hedging.iterations + _EVALUATION_PAUSE
        is_gap_open = (incumbents.costs - incumbents.bounds).sum() > goal * len(self.hedgings)
        if (
            0 < self.evaluate_at[j] <= hedging.iterations
            and is_gap_open
            and incumbents.costs[j] - incumbents.bounds[j] > 0.9 * goal
        ):
            gap = np.clip(0.05 * goal / max(1.0, abs(incumbents.costs[j])), 1e-13, 1e-3)
            incumbents.record(j, hedging.evaluate(hedging.storage, gap))
            self.evaluate_at[j] = hedging.iterations + max(_EVALUATION_PAUSE, hedging.iterations // 4)

    def _residual(self) -> float:
        """eta of (34)."""
        first, second = (
            sum(terms) for terms in zip(*(h.residual_terms() for h in self.hedgings), strict=True)
        )
        violation, size = np.sqrt(np.column_stack([first, second]))
        return float(max(self.run.comm.gather((violation / (1 + size)).max())))

    def _update_mu(self, eta: float) -> bool:
        """The rule of section 5. True if the published method would now stop."""
        options, wanted = self.options, self.problem.mu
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

    def _state(self) -> dict[str, Any]:
        """The iterate in the paper's variables, for this rank's scenarios."""
        point = Iterate.zeros(self.problem)
        multipliers = np.zeros_like(point.pi_stock)
        for j, hedging in enumerate(self.hedgings):
            network, count = hedging.network, hedging.count
            point.storage[network.holders, j] = hedging.consensus[:count]
            point.lambda_capacity[network.holders, j] = hedging.consensus[count : 2 * count]
            point.lambda_limit[j] = hedging.consensus[2 * count :].sum()
            multipliers[:, network.holders, j] = hedging.multipliers[:, :count]
            _, by_scenario = hedging.state()
            flow, potential = by_scenario["flow"], by_scenario["potential"]
            hospitals, _, days = self.problem.instance.shape
            point.purchased[:, :, j, network.purchase_days] = flow[:, network.purchased].reshape(
                len(flow), hospitals, -1
            )
            point.donated[:, :, j, network.donation_days] = flow[:, network.donated].reshape(
                len(flow), hospitals, -1
            )
            point.from_stock[:, :, j][:, network.holders] = flow[:, network.from_stock].reshape(
                len(flow), count, days
            )
            point.pi_purchase[:, j, network.purchase_days] = potential[:, network.purchases]
            point.pi_donation[:, j, network.donation_days] = potential[:, network.donations]
            point.pi_stock[:, network.holders, j] = potential[:, network.stocks]
        if self.problem.mu and not self.is_published:  # the published method keeps those limits
            price_zero_limits(self.problem, point)
        return {"plan": point.storage, "multipliers": multipliers, "iterate": point, "mu": self.mu}

    def _save(self) -> None:
        if self.checkpoint.path is None:
            return
        incumbents = self.incumbents
        shared = {
            "mu": np.array(self.mu),
            "storage": incumbents.storage,
            "costs": incumbents.costs,
            "bounds": incumbents.bounds,
        }
        by_scenario: dict[str, Array] = {}
        for j, hedging in enumerate(self.hedgings):
            own_shared, own_by_scenario = hedging.state()
            shared |= {f"{j}.{name}": values for name, values in own_shared.items()}
            by_scenario |= {f"{j}.{name}": values for name, values in own_by_scenario.items()}
        self.checkpoint.save(shared, by_scenario)

    def _restore(self, saved: dict[str, Array] | None) -> None:
        if saved is None:
            return
        self.mu, self.incumbents.bounds = float(saved["mu"]), saved["bounds"]
        for j, hedging in enumerate(self.hedgings):
            prefix = f"{j}."
            hedging.restore(
                {name.removeprefix(prefix): v for name, v in saved.items() if name.startswith(prefix)}
            )
            if np.isfinite(saved["costs"][j]):
                self.incumbents.record(j, hedging.evaluate(saved["storage"][:, j], 1e-9))
