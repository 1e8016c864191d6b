"""Step 1 of Algorithm 1: the subproblems (33) of one supply in one thread's scenarios."""

from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.network import laplacian
from epistock.solvers.phm import newton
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


class NewtonSystems:
    """Each scenario's iterate. The first stage sits on consecutive arcs: x as flows, then lambda as prices."""

    def __init__(self, share: Share) -> None:
        supply = share.supply
        network = share.supply.network
        self.share = share
        self.network = network

        cost = self.cost = np.zeros((share.batches, network.arc_count, share.lanes))
        """batch x arc x lane. Those of a nonlinear penalty are replaced in `_model_penalty`."""
        slopes = [piece.slope * supply.weights for piece in supply.penalty.pieces]
        cost[:, network.unmet] = np.reshape(slopes, (-1, 1))
        purchase = supply.transport[:, None, None] + share.prices[:, None, network.purchase_days]
        cost[:, network.purchased] = purchase.reshape(share.batches, -1, share.lanes)
        cost[:, network.donated] = np.repeat(supply.transport, len(network.donation_days))[:, None]
        cost[:, network.stored] = supply.reserve_prices[network.holders, None]

        demand = self.demand = np.zeros((share.batches, network.node_count, share.lanes))
        """batch x node x lane: inflow minus outflow."""
        for h, piece in enumerate(supply.penalty.pieces):
            excess = share.need - piece.threshold(share.demand)
            demand[:, network.chain[h]] += excess
            demand[:, network.chain[h + 1]] -= excess
        demand[:, network.purchases] = -share.purchase_limits[:, network.purchase_days]
        demand[:, network.donations] = -share.donation_limits[:, network.donation_days]
        capacities = supply.capacities[network.holders, None]
        demand[:, network.caps] = capacities
        demand[:, network.stocks] = -capacities
        demand[:, network.budget] = -supply.storage_limit

        self.flow = np.zeros_like(cost)
        self.potential = np.zeros_like(demand)
        self._before: tuple[Array, Array] | None = None

    def prices(self, arcs: slice) -> Array:
        """The reduced costs of `arcs`, without proximal terms. Those of slack arcs are the multipliers."""
        heads = self.network.graph.heads[arcs]
        tails = self.network.graph.tails[arcs]
        return self.cost[:, arcs] - self.potential[:, heads] + self.potential[:, tails]

    def solve(self, request: Request, multipliers: Array) -> tuple[Array, int]:
        """Solve (33), given the multipliers (u, v) as scenario x entry, around the current second stage.

        Returns each scenario's own first stage in the same form, and the Newton steps taken in all scenarios.
        """
        network = self.network
        share = self.share
        graph = self.network.graph
        stored = network.stored
        lambdas = network.lambdas
        count = len(network.holders)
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
        scales = request.primal_r, request.dual_r, share.supply.unit, request.money
        data = newton.Subproblem(cost, shift, hessian, self.demand, self.flow, self.potential, *scales)
        steps = 0
        most = 10 if is_curved else _MOST_STEPS
        for attempt in range(_MOST_STEPS // most):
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
        network = self.network
        count = len(plan)
        amounts = self.flow[:, network.deliveries]
        multipliers = self.prices(network.left_over)
        slack = self.flow[:, network.left_over].copy()
        stock_rows = slice(slack.shape[1] - count, None)
        slack[:, stock_rows] += plan[:, None] - self.flow[:, network.stored]

        def squares(*parts: Array) -> Array:
            return self.share.unpack(np.sum([np.einsum("bak,bak->bk", part, part) for part in parts], axis=0))

        prices = self.prices(network.deliveries)
        violation = squares(np.minimum(amounts, prices), np.minimum(multipliers, slack))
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
        share = self.share
        supply = self.share.supply
        cells = supply.weights.size
        shape = share.need.shape
        for h, piece in enumerate(supply.penalty.pieces):
            # The piece's unmet amounts t, its surpluses w, and the place of the third entry of their Hessian.
            firsts = h * cells + self.network.graph.pairs * np.arange(3)
            at_t, at_w, last = (np.s_[:, first : first + cells] for first in firsts)
            t = np.maximum(self.flow[at_t], 0)
            w = np.maximum(self.flow[at_w], 0)
            _, *derivatives = piece.split_derivatives(t.reshape(shape), w.reshape(shape), share.demand, mu)
            by_t, by_w, by_tt, by_tw, by_ww = ((supply.weights * d).reshape(t.shape) for d in derivatives)
            cost[at_t] = by_t - (by_tt * t + by_tw * w)
            cost[at_w] = by_w - (by_tw * t + by_ww * w)
            hessian[at_t] = by_tt
            hessian[at_w] = by_tw
            hessian[last] = by_ww
