"""The search for several multipliers at once, and for a risk measure's density: an LP mixes the responses."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.two_stage.program import Program
from epistock.model.two_stage.risk import CVaR, RiskMeasure
from epistock.solvers.highs.lp import Lp
from epistock.solvers.pricing.search import Charges, Mixture, PriceSearch, Response, SearchedRows

_GAP = 1e-11
"""That of the LP, which must be well below any that a caller asks for."""
_NO_DENSITY = 1e-9
"""A density or a weight below this is the rounding error of a zero."""


class LpSearch(PriceSearch):
    """Each pool of each scenario has its own mixture, since a risk measure gives each scenario its own price.

    The LP's columns are the weights, the scenarios' total costs, the rows' excesses, and those of the risk measure.
    """

    def __init__(
        self,
        rows: SearchedRows,
        probability: Array,
        first: Sequence[Charges],
        risk: RiskMeasure | None,
        plan_cost: Array,
    ) -> None:
        """`plan_cost` is by scenario. The mixture's cost and the bound include it."""
        super().__init__(rows, probability, first)
        self.risk = risk
        self.plan_cost = plan_cost
        self._distributions = [probability]
        """Those of the risk measure that are known, unless it is CVaR."""
        self._can_meet_limits = bool(np.isfinite(rows.cap).all())

    def bound_of(self, response: Response) -> float:
        return super().bound_of(response) + float(
            self.probability @ (response.prices.density * self.plan_cost)
        )

    def restart(self) -> list[Charges]:
        return [self.best.prices]

    def _mix(self) -> Charges:
        if not self._can_meet_limits and (prices := self._approach_limits()):
            return prices
        while True:
            mixture, prices, totals = self._solve(counts_cost=True)
            weights = self.risk.checked_weights(totals, self.probability) if self.risk else self.probability
            charge = float(np.where(mixture.excess > 0, self.rows.cap, 0) @ mixture.excess)
            self.mixture = mixture._replace(cost=float(weights @ totals) + charge)
            is_known = max(known @ totals for known in self._distributions) >= weights @ totals - _GAP * abs(
                weights @ totals
            )
            if is_known or type(self.risk) is CVaR:
                return prices
            self._distributions.append(weights)

    def _approach_limits(self) -> Charges | None:
        """Prices for usage alone, until a mixture meets the limits. Those that none can meet are raised."""
        mixture, prices, _ = self._solve(counts_cost=False)
        prices = prices._replace(density=np.zeros(1))
        bounds = (self._lagrangian(each) for each in self.responses if not each.prices.density.any())
        is_least = mixture.cost - max(bounds, default=0.0) <= self.rows.noise.sum()
        if not (is_least or self._was_tried(prices)):
            return prices
        self.limit += mixture.excess
        self._can_meet_limits = True
        return None

    def _solve(self, counts_cost: bool) -> tuple[Mixture, Charges, Array]:
        """The best mixture, the LP's multipliers, and each scenario's total cost."""
        count = len(self.probability)
        height = len(self.limit)
        responses, pools, scenarios = self._distinct()
        size = len(responses)
        each = np.arange(size)
        costs = np.array([response.cost for response in self.responses])[responses, pools, scenarios]
        usage = np.array([response.usage for response in self.responses])[responses, :, scenarios]
        is_own = np.array([np.isin(np.arange(height), rows) for rows in self.rows.of_pool])[pools]
        units = count * len(self.rows.of_pool)

        on_totals, on_own, own_cost, own_lower = self._risk_rows()
        spending = sparse.csr_array((-costs, (scenarios, each)), (count, size))
        using = sparse.csr_array((usage * is_own).T * self.probability[scenarios])
        adding_up = sparse.csr_array((np.ones(size), (pools * count + scenarios, each)), (units, size))
        blocks = [
            [spending, sparse.eye_array(count), None, None],
            [using, None, -sparse.eye_array(height), None],
            [adding_up, None, None, None],
            [None, on_totals, None, on_own],
        ]
        cap = self.rows.cap if counts_cost else np.ones(height)
        is_hard = np.isinf(cap)
        # The noise leaves room for rounding where only one mixture meets a limit.
        limit = self.limit + np.where(is_hard, self.rows.noise, 0)
        last = on_own.shape[0]
        program = Program(
            cost=np.concatenate([np.zeros(size + count), np.where(is_hard, 0, cap), own_cost * counts_cost]),
            lower=np.concatenate([np.zeros(size), np.full(count, -np.inf), np.zeros(height), own_lower]),
            upper=np.concatenate(
                [
                    np.ones(size),
                    np.full(count, np.inf),
                    np.where(is_hard, 0, np.inf),
                    np.full(len(own_cost), np.inf),
                ]
            ),
            integer=np.zeros(size + count + height + len(own_cost), bool),
            matrix=sparse.block_array(blocks, format="csr"),
            row_lower=np.concatenate(
                [self.plan_cost, np.full(height, -np.inf), np.ones(units), np.zeros(last)]
            ),
            row_upper=np.concatenate([self.plan_cost, limit, np.ones(units), np.full(last, np.inf)]),
        )
        found = Lp(program).solve_to(_GAP)
        if found.point is None or found.duals is None:
            raise SolverError("HiGHS failed to mix the scenarios' solutions for the rows in expectation.")

        weights = np.zeros((len(self.responses), len(self.rows.of_pool), count))
        weights[responses, pools, scenarios] = found.point[:size]
        weights /= weights.sum(axis=0)
        excess = found.point[size + count :][:height]
        used = {response: own for response, own in zip(self.responses, weights, strict=True) if own.any()}
        totals = self.plan_cost + sum((own * response.cost).sum(axis=0) for response, own in used.items())
        density = found.duals[:count] / self.probability
        density[density < _NO_DENSITY] = 0
        density = density if self.risk else np.ones(1)
        prices = Charges(np.clip(-found.duals[count : count + height], 0, cap), density)
        return Mixture(used, found.cost, excess), prices, totals

    def _distinct(self) -> tuple[Array, ...]:
        """The response, the pool and the scenario of each solution that is not a repeat."""
        is_new = np.ones((len(self.responses), len(self.rows.of_pool), len(self.probability)), bool)
        for pool, rows in enumerate(self.rows.of_pool):
            seen = np.array([[each.cost[pool], *each.usage[rows]] for each in self.responses])
            for n in range(1, len(seen)):
                is_new[n, pool] = (seen[:n] != seen[n]).any(axis=1).all(axis=0)
        return np.nonzero(is_new)

    def _risk_rows(self) -> tuple[sparse.sparray, sparse.sparray, Array, Array]:
        """Rows >= 0 in the totals and in columns of their own, and the costs and lower bounds of those columns."""
        chance = self.probability
        if type(self.risk) is not CVaR:  # the objective is at least the mean under each distribution
            known = np.array(self._distributions)
            own = sparse.csr_array(np.ones((len(known), 1)))
            return sparse.csr_array(-known), own, np.ones(1), np.full(1, -math.inf)
        # The columns are the mean, the value at risk, and each scenario's cost above that.
        count = len(chance)
        weight = self.risk.weight
        on_totals = sparse.vstack([sparse.csr_array(-chance[None]), -sparse.eye_array(count)])
        tail = sparse.hstack([sparse.csr_array(np.ones((count, 1))), sparse.eye_array(count)])
        cost = np.concatenate([[1 - weight, weight], weight * chance / (1 - self.risk.alpha)])
        lower = np.append([-math.inf, -math.inf], np.zeros(count))
        return on_totals, sparse.block_diag([np.ones((1, 1)), tail]), cost, lower
