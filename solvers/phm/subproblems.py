"""Step 1 of Algorithm 1: the subproblems (33) of one supply in one thread's scenarios."""

from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.network import laplacian
from epistock.solvers.phm import newton
from epistock.solvers.phm.network import Network
from epistock.solvers.phm.supply import Share

_MOST_STEPS = 300


class Request(NamedTuple):
    """What the subproblems of one iteration have in common."""

    consensus: Array
    """The hedged first stage: x, the multipliers lambda of (5), and that of (4)."""
    primal_r: Array
    dual_r: Array
    """The step size r of each arc's flow and price. One of the two is zero."""
    money: float
    mu: float
    barrier: float
    """Each scaled amount x price is to equal this. Zero gives (33) itself."""
    tolerance: float


class Subproblems:
    """Each scenario's iterate. The first stage sits on consecutive arcs: x as flows, then lambda as prices."""

    def __init__(self, share: Share, network: Network) -> None:
        supply = share.supply
        self.share, self.network = share, network
        self.cost, self.demand = share.arc_costs(network), share.node_demands(network)
        self.cost[:, network.stored] = supply.reserve_prices[network.holders, None]
        capacities = supply.capacities[network.holders, None]
        self.demand[:, network.caps], self.demand[:, network.stocks] = capacities, -capacities
        self.demand[:, network.budget] = -supply.storage_limit
        self.flow, self.potential = np.zeros_like(self.cost), np.zeros_like(self.demand)
        self.lambdas = slice(network.spare_capacity.start, network.spare_budget.stop)
        self._before: tuple[Array, Array] | None = None

    def prices(self, arcs: slice) -> Array:
        """The reduced costs of `arcs`, without proximal terms. Those of slack arcs are the multipliers."""
        graph = self.network.graph
        return (
            self.cost[:, arcs] - self.potential[:, graph.heads[arcs]] + self.potential[:, graph.tails[arcs]]
        )

    def solve(self, request: Request, multipliers: Array) -> tuple[Array, int]:
        """Solve (33), given the multipliers (u, v) as scenario x entry, around the current second stage.

        Returns each scenario's own first stage in the same form, and the Newton steps taken in all scenarios.
        """
        network, share, graph = self.network, self.share, self.network.graph
        stored, lambdas, count = network.stored, self.lambdas, len(network.holders)
        consensus, primal_r, dual_r = (values[:, None] for values in request[:3])
        multipliers = share.pack(multipliers)
        cost = self.cost - primal_r * self.flow
        cost[:, stored] = self.cost[:, stored] + multipliers[:, :count] - primal_r[stored] * consensus[:count]
        shift = np.zeros_like(cost)
        shift[:, lambdas] = multipliers[:, count:] - dual_r[lambdas] * consensus[count:]
        shift[:, network.left_over] = -dual_r[network.left_over] * self.prices(network.left_over)

        if request.mu and not request.barrier:
            self._extrapolate()
        is_curved = bool(request.mu) or share.supply.is_curved
        system = laplacian.new_system(graph, 1, share.lanes, is_curved)
        hessian = np.zeros((share.batches, *system.coupling.shape[1:]))
        data = newton.Subproblem(
            cost,
            shift,
            hessian,
            self.demand,
            self.flow,
            self.potential,
            request.primal_r,
            request.dual_r,
            share.supply.unit,
            request.money,
        )
        steps, most = 0, 10 if is_curved else _MOST_STEPS
        for attempt in range(_MOST_STEPS // most if is_curved else 1):
            if is_curved:
                self._model_penalty(request.mu, cost, hessian)
            # One step at least, or a loose tolerance would hide small moves of the consensus.
            least = int(not attempt)
            taken = newton.solve(graph, data, system, 2 * request.barrier, request.tolerance, least, most)
            steps += taken * share.lanes
            if not taken:
                break
        return share.unpack(np.concatenate([self.flow[:, stored], self.prices(lambdas)], axis=1)), steps

    def residual_terms(self, plan: Array) -> tuple[Array, Array]:
        """The squared norms of min(w, G) and w in eta_2 of (34), as 2 x scenario, and this share's sum of tau pi_s."""
        network, count = self.network, len(plan)
        delivering = slice(network.purchased.start, network.from_stock.stop)
        amounts, multipliers = self.flow[:, delivering], self.prices(network.left_over)
        slack = self.flow[:, network.left_over].copy()
        stock_rows = slice(slack.shape[1] - count, None)
        slack[:, stock_rows] += plan[:, None] - self.flow[:, network.stored]

        def squares(*parts: Array) -> Array:
            return self.share.unpack(np.sum([np.einsum("bak,bak->bk", part, part) for part in parts], axis=0))

        violation = squares(np.minimum(amounts, self.prices(delivering)), np.minimum(multipliers, slack))
        worth = self.share.expected_by_item(multipliers[:, stock_rows])
        return np.array([violation, squares(amounts, multipliers)]), worth

    def _extrapolate(self) -> None:
        """Start Newton's method where the last move, repeated, leads. The published iterates drift steadily."""
        now = self.flow.copy(), self.potential.copy()
        if self._before:
            self.flow += self.flow - self._before[0]
            self.potential += self.potential - self._before[1]
        self._before = now

    def _model_penalty(self, mu: float, cost: Array, hessian: Array) -> None:
        """Put the penalty's second-order model, around the current point, in its place."""
        pairs = self.network.graph.pairs
        around = np.maximum(self.flow[:, : 2 * pairs], 0)
        self.share.linearise(self.network, around, mu, cost, hessian)
        t, w, both = around[:, :pairs], around[:, pairs:], hessian[:, pairs : 2 * pairs]
        cost[:, :pairs] -= hessian[:, :pairs] * t + both * w
        cost[:, pairs : 2 * pairs] -= both * t + hessian[:, 2 * pairs :] * w
