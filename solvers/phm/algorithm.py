"""Algorithm 1 over all supplies: the rule for mu, the certificate, and when to stop."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.problem import MedicalProblem
from epistock.solvers.backend import Candidate, Step, Stop
from epistock.solvers.core.checkpoint import Checkpoint
from epistock.solvers.core.run import Run
from epistock.solvers.network.ledger import Ledger
from epistock.solvers.network.supply import Supply
from epistock.solvers.phm.hedging import Hedging
from epistock.solvers.phm.options import Tuning
from epistock.solvers.phm.svi import Iterate, price_zero_limits

_MOST_ITERATIONS = 20_000
_LANES = 32
"""A batch takes as many Newton steps as its slowest scenario, so these are narrower than those of `schur`."""
_PRICING_PAUSE = 10
"""Pricing a plan costs about as much as this many iterations, so it is done no more often."""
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
                Supply(problem, j, run, lanes=_LANES, comm=run.comm, cut=not self.is_published),
                problem.probability,
                tuning,
            )
            for j in range(len(problem.instance.supplies))
        ]
        self.mu = max(tuning.mu0, problem.mu)
        self.ledger = Ledger(problem)
        self.price_at = np.zeros(len(self.hedgings), int)
        """The iteration of each supply at which its plan is next priced, or 0 until its barrier has settled."""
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
        run, ledger = self.run, self.ledger
        # The least that the optimum's size can be. Early costs are far too high to set the goal by.
        size = max(ledger.bounds.sum(), -ledger.costs.sum(), 0.0)
        goal = run.gap * max(1.0, size) / len(self.hedgings)
        follows_rule = self.is_published or self.mu > self.problem.mu
        # A supply that is within its share of the gap rests.
        active = [
            h
            for h, gap in zip(self.hedgings, ledger.costs - ledger.bounds, strict=True)
            if follows_rule or not gap <= 0.9 * goal
        ]
        for hedging in active:
            hedging.iterate(self.mu, goal)
        residuals = {
            "disagreement": math.hypot(*(hedging.disagreement for hedging in active)),
            "movement": math.hypot(*(hedging.movement for hedging in active)),
            "newton_steps": run.comm.sum(sum(hedging.newton_steps for hedging in self.hedgings)),
            "mu": self.mu,
        }
        state = self._state() if run.is_watched else {}
        stop: Stop | None = None if active else "residual_test"
        if follows_rule:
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
        return Step(ledger.candidate(), ledger.bounds.sum(), residuals, state, stop)

    def _published_step(
        self, is_last: bool, residuals: dict[str, float], state: dict[str, Any], stop: Stop | None
    ) -> Step:
        """The published method knows no gap. Only its last iterate is priced and bounded."""
        plan = np.column_stack([hedging.storage for hedging in self.hedgings])
        with self.run.timing("certificate"):
            bound = sum(hedging.assess().bound for hedging in self.hedgings) if is_last else -math.inf
        return Step(Candidate(plan), bound, residuals, state, stop)

    def _certify(self, hedging: Hedging, goal: float) -> None:
        """Record the iterate's own cost and bound, and now and then price its plan."""
        ledger, j = self.ledger, hedging.supply.index
        ledger.record(j, hedging.assess())
        if hedging.is_settled and not self.price_at[j]:
            self.price_at[j] = hedging.iterations + _PRICING_PAUSE
        others = (ledger.costs - ledger.bounds).sum() > goal * len(self.hedgings)
        if (
            0 < self.price_at[j] <= hedging.iterations
            and others
            and ledger.costs[j] - ledger.bounds[j] > 0.9 * goal
        ):
            gap = np.clip(0.05 * goal / max(1.0, abs(ledger.costs[j])), 1e-13, 1e-3)
            ledger.record(j, hedging.price(hedging.storage, gap))
            self.price_at[j] = hedging.iterations + max(_PRICING_PAUSE, hedging.iterations // 4)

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
        hedge = np.zeros_like(point.pi_stock)
        for j, hedging in enumerate(self.hedgings):
            network, count = hedging.network, hedging.count
            point.storage[network.holders, j] = hedging.centre[:count]
            point.lambda_capacity[network.holders, j] = hedging.centre[count : 2 * count]
            point.lambda_limit[j] = hedging.centre[2 * count :].sum()
            hedge[:, network.holders, j] = hedging.hedge[:, :count]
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
        return {"plan": point.storage, "multipliers": hedge, "iterate": point, "mu": self.mu}

    def _save(self) -> None:
        if self.checkpoint.path is None:
            return
        ledger = self.ledger
        shared = {
            "mu": np.array(self.mu),
            "storage": ledger.storage,
            "costs": ledger.costs,
            "bounds": ledger.bounds,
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
        self.mu, self.ledger.bounds = float(saved["mu"]), saved["bounds"]
        for j, hedging in enumerate(self.hedgings):
            prefix = f"{j}."
            hedging.restore(
                {name.removeprefix(prefix): v for name, v in saved.items() if name.startswith(prefix)}
            )
            if np.isfinite(saved["costs"][j]):
                self.ledger.record(j, hedging.price(saved["storage"][:, j], 1e-9))
