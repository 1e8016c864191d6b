"""Mehrotra's predictor-corrector method on a network, for many scenarios at once."""

from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.penalties.term import SMOOTHING_REACH
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.network import Network
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.network import barrier, elimination, laplacian
from epistock.solvers.network.lanes import Lanes

MOST_ITERATIONS = 300
TO_BOUNDARY = 0.98
"""The part of the way to the nearest bound that a step may go."""
_DAMPING = 1e-10
"""The least stiffness of an arc in the Newton system: this share of the mean potential, for a typical flow."""
_ROUNDING = 2e-16
"""Where supply just meets demand, large terms cancel. A cut is lowered by this share of them, against rounding."""
_SPARE = 1.5
"""A supply is cut to this many times what could ever be used."""
_LEAST_CENTRING = 1e-9
"""The target is at least this share of the products, so that a step never aims at the boundary itself."""
_LEAST_USEFUL = 1e-9
"""A supply is cut to no less than this, so that a scenario without demand keeps an interior."""
_LEAST_PRODUCTS = 1e-15
"""A sum of products below this share of a typical cost of all demand is lost in rounding."""


class StepSizes(NamedTuple):
    """What limits a step's length, and what the step does to the sum of flow x reduced cost."""

    primal_fall: Array
    dual_fall: Array
    """The fastest relative fall of a flow, and of a reduced cost."""
    primal_term: Array
    dual_term: Array
    cross_term: Array

    def lengths(self, fraction: float, is_curved: bool) -> tuple[Array, Array]:
        """The primal and dual lengths that go `fraction` of the way to a bound. Curvature ties them together."""
        falls = [np.maximum(self.primal_fall, self.dual_fall)] * 2 if is_curved else self[:2]
        return fraction / np.maximum(falls[0], fraction), fraction / np.maximum(falls[1], fraction)

    def target(self, products: Array | float, primal: Array, dual: Array, most: float = 1.0) -> Array:
        """Mehrotra's target for the sum of products: the share `most` of it, or less if the predictor did well."""
        predicted = (
            products + primal * self.primal_term + dual * self.dual_term + primal * dual * self.cross_term
        )
        return products * np.clip((predicted / products) ** 3, _LEAST_CENTRING, most)


class Flows:
    """The data of some scenarios on a network, prepared for an interior-point method."""

    def __init__(self, network: Network, form: MatrixForm) -> None:
        self.network = network
        self.form = form
        self.cost = network.costs(form)
        self.demand = network.demands(form)
        self.plan_supply = network.plan_supplies(form)
        ground = network.node_count - 1
        self.is_source = network.is_source
        is_free = ~self.cost.any(axis=0)
        self.drains = np.flatnonzero(self.is_source[network.tails] & (network.heads == ground) & is_free)
        """The arcs that take what a source has left over."""

        # If no cost is negative, no source needs to send more than all nodes demand. Cutting a larger supply
        # keeps the optimum, and makes a limit of 1e12 as easy as any other.
        self.useful = np.full(len(self.demand), np.inf)
        only_adds = (self.plan_supply >= 0).all() and (form.plan_bounds[0][network.plan_columns] >= 0).all()
        if only_adds and (self.cost >= 0).all() and self.is_drained(network.plan_nodes).all():
            reach = sum(SMOOTHING_REACH * term.mu * len(term.columns) for term in form.convex)
            self.useful = _SPARE * (np.maximum(self.demand, 0).sum(axis=1) + reach) + _LEAST_USEFUL
            sources = network.tails[self.drains]
            self.demand[:, sources] = np.maximum(self.demand[:, sources], -self.useful[:, None])

    def is_drained(self, nodes: Array) -> Array:
        """Whether each node is a source that may leave its supply unused at no cost."""
        return np.isin(nodes, self.network.tails[self.drains])

    def useful_plan(self) -> Array:
        """By plan node: the value of its first-stage column beyond which no scenario could use more."""
        least = self.plan_supply.min(axis=0)
        return np.divide(self.useful.max(), least, out=np.full(len(least), np.inf), where=least > 0)

    def cuts(self, potential: Array) -> tuple[Array, Array]:
        """Each scenario's cut, as its intercept and its slope by plan node, from any potentials.

        The potentials are first made dual feasible, in place. So the cut is valid however inexact they were.
        """
        network = self.network
        form = self.form
        pairs = self.network.pairs
        cost = np.ascontiguousarray(self.cost[:, pairs:])
        barrier.make_dual_feasible(
            network.tails[pairs:], network.heads[pairs:], cost, self.is_source, potential
        )
        terms = potential * self.demand
        intercept = network.fixed_costs(form) + terms.sum(axis=1) - _ROUNDING * np.abs(terms).sum(axis=1)
        price = potential[:, network.heads[:pairs]] - potential[:, network.tails[:pairs]]
        for term, arcs in zip(form.convex, self.term_arcs, strict=True):
            low = form.lower[:, term.columns]
            high = form.upper[:, term.columns]
            weight = term.weight
            rate = np.divide(price[:, arcs], weight, out=np.zeros(weight.shape), where=weight > 0)
            _, conjugate = term.piece.best_response(rate, term.demand, term.mu, low, high)
            intercept += np.where(weight > 0, weight * conjugate, -price[:, arcs] * high).sum(axis=1)
        return intercept, -potential[:, network.plan_nodes] * self.plan_supply

    @property
    def term_arcs(self) -> list[slice]:
        """The arcs of each convex term."""
        ends = np.cumsum([0, *(len(term.columns) for term in self.form.convex)]).tolist()
        return list(map(slice, ends, ends[1:]))


class BarrierIterate:
    """Flows, potentials and reduced costs in the scenarios of `flows`. A `plan` has a value for each plan node.

    `quadratic` (scenario x arc) adds its weight x flow^2 to the cost of each arc.
    """

    def __init__(self, flows: Flows, plan: Array, quadratic: Array | None = None) -> None:
        network = flows.network
        form = flows.form
        self.flows = flows
        self.plan = plan
        self.lanes = Lanes(form.probability, np.arange(len(form.probability)))
        pack = self.lanes.pack
        batches = self.lanes.batches
        width = self.lanes.lanes

        # A source with nothing to send would leave the problem no interior, so it is left out.
        is_closed = flows.is_source & ~flows.demand.any(axis=0)
        is_closed[network.plan_nodes[plan != 0]] = False
        self.entries = np.flatnonzero(~is_closed[network.plan_nodes])
        self.arcs = np.flatnonzero(~is_closed[network.tails])
        nodes = np.flatnonzero(~is_closed)
        number = np.cumsum(~is_closed) - 1
        ends = number[network.tails[self.arcs]], number[network.heads[self.arcs]]
        plan_nodes = number[network.plan_nodes[self.entries]]
        self.graph, order = elimination.ordered(*ends, len(nodes), network.pairs, plan_nodes)
        self.nodes = nodes[order]

        arcs = len(self.arcs)
        self.system = laplacian.new_system(self.graph, batches, width, bool(form.convex))
        curved = 0 if quadratic is None else arcs
        sizes = dict.fromkeys(barrier.Point._fields, arcs) | dict.fromkeys(
            ("demand", "potential"), len(nodes)
        )
        sizes.update(curvature=curved, hessian=3 * network.pairs, plan_supply=len(self.entries), damping=2)
        self.point = barrier.Point._make(laplacian.allocate(batches, list(sizes.values()), width))
        self.point.cost[:] = pack(flows.cost[:, self.arcs])
        self.point.demand[:] = pack(flows.demand[:, self.nodes])
        self.point.plan_supply[:] = pack(flows.plan_supply[:, self.entries])
        self._terms = [(pack(term.weight), pack(term.demand)) for term in form.convex]
        if quadratic is not None:
            self.point.curvature[:] = pack(2 * quadratic[:, self.arcs])
        self.is_curved = bool(form.convex or curved)
        self._sizes = np.zeros((batches, len(StepSizes._fields), width))
        self._start(plan)

    @classmethod
    def held_at(cls, flows: Flows, plan: Array, quadratic: Array | None = None) -> "BarrierIterate":
        """An iterate for `converge`, with the first-stage columns fixed at `plan`."""
        return cls(flows, np.minimum(plan[flows.network.plan_columns], flows.useful_plan()), quadratic)

    def _start(self, plan: Array) -> None:
        """Typical amounts and prices, with every product of the two alike."""
        point = self.point
        demand = self._demand_at(plan)
        needs = np.maximum(point.demand, 0)
        unit = np.sqrt(needs.mean(axis=1) * needs.max(axis=1)) / 2
        self._unit = unit = np.where(unit > 0, unit, unit.mean() or 1.0)
        point.flow[:] = unit[:, None]
        drains = np.flatnonzero(np.isin(self.arcs, self.flows.drains))
        point.flow[:, drains] = np.maximum(unit[:, None], -demand[:, self.graph.tails[drains]] / 2)
        self.linearise()
        money = 3 * self._typical_cost()
        money[money == 0] = 1.0
        np.divide((unit * money)[:, None], point.flow, out=point.reduced)
        self.products = len(self.arcs) * unit * money
        """By lane: the sum of flow x reduced cost, which is the duality gap once the iterate is feasible."""

    def linearise(self) -> None:
        """Bring the gradient and the Hessian of a nonlinear cost up to date."""
        point = self.point
        pairs = self.graph.pairs
        flows = self.flows
        for term, arcs, (weight, demand) in zip(flows.form.convex, flows.term_arcs, self._terms, strict=True):
            against, third = (slice(arcs.start + n * pairs, arcs.stop + n * pairs) for n in (1, 2))
            _, *derivatives = term.piece.split_derivatives(
                point.flow[:, arcs], point.flow[:, against], demand, term.mu
            )
            targets = (
                point.cost[:, arcs],
                point.cost[:, against],
                *(point.hessian[:, at] for at in (arcs, against, third)),
            )
            for target, values in zip(targets, derivatives, strict=True):
                np.multiply(weight, values, out=target)

    def begin_step(
        self, plan: Array, target: Array | float | None = None, wants_worth: bool = False
    ) -> Array:
        """The predictor, or the corrector if there is a `target`. Returns the expected worth of each plan node."""
        lanes = self.lanes
        worth = np.zeros(len(plan))
        by_lane = np.empty((lanes.batches, len(self.entries) * wants_worth, lanes.lanes))
        is_corrector = target is not None
        goal = self._by_lane(0.0 if target is None else target)
        barrier.begin_step(
            self.graph, self.point, self.system, plan[self.entries], goal, is_corrector, by_lane
        )
        worth[self.entries[: by_lane.shape[1]]] = lanes.expected_by_item(by_lane)
        return worth

    def schur_complement(self) -> Array:
        """These scenarios' part of the Schur complement, for the plan nodes in `entries`."""
        lanes = self.lanes
        count = len(self.entries)
        own = np.zeros(count)
        shared = np.empty((count, lanes.batches, len(self.nodes) - 1 - self.graph.first_shared, lanes.lanes))
        barrier.schur_complement(self.graph, self.point, self.system, lanes.probability, own, shared)
        rows = shared.reshape(count, np.prod(shared.shape[1:]))
        return np.diag(own) + rows @ rows.T

    def finish_step(self, is_corrector: bool, plan_step: Array | None = None) -> StepSizes:
        """Complete the step, given that of the plan. The sizes are batch x lane."""
        step = np.zeros(0) if plan_step is None else plan_step[self.entries]
        barrier.finish_step(self.graph, self.point, self.system, step, is_corrector, self._sizes)
        return StepSizes(*self._sizes.transpose(1, 0, 2))

    def damp_corrector(self, length: Array | float) -> None:
        """Scale the corrector's second-order term by the `length` that the predictor could really go.

        Where a penalty is straight and then bends, the predictor goes far past the bend. Correcting for
        all of that step makes the method cycle.
        """
        if self.is_curved:
            self.point.reduced_step[:] *= self._by_lane(length)[:, None]

    def advance(self, primal: Array | float, dual: Array | float) -> None:
        """Take the step with these lengths."""
        barrier.advance(self.point, self.system, self._by_lane(primal), self._by_lane(dual), self.products)
        least = _DAMPING * np.abs(self.point.potential).mean(axis=1)
        self.point.damping[:, 0] = least / self._unit
        self.point.damping[:, 1] = 10 * least
        self.linearise()

    def converge(self, enough: Array, deadline: Deadline) -> None:
        """With the plan fixed, iterate until each scenario's sum of products is `enough`, or is lost in rounding."""
        rounding = _LEAST_PRODUCTS * self._typical_cost() * np.maximum(self.point.demand, 0).sum(axis=1)
        enough = np.maximum(self.lanes.pack(enough), rounding)
        for _ in range(MOST_ITERATIONS):
            is_open = self.products > enough
            if not is_open.any():
                return
            deadline.check()
            self.begin_step(self.plan)
            sizes = self.finish_step(False)
            primal, dual = sizes.lengths(1.0, self.is_curved)
            target = np.maximum(sizes.target(self.products, primal, dual), enough / 10)
            self.damp_corrector(dual)
            self.begin_step(self.plan, target / len(self.arcs))
            primal, dual = self.finish_step(True).lengths(TO_BOUNDARY, self.is_curved)
            self.advance(primal * is_open, dual * is_open)

    def recourse(self, plan: Array) -> Array:
        """scenario x column. One more solve first corrects the imbalances that the last step left."""
        self.system.potential[:] = self._demand_at(plan)
        self.system.flow[:] = 0
        for b, flow in enumerate(self.point.flow):
            system = laplacian.System(*(array[b] for array in self.system))
            laplacian.carry(self.graph, flow, system.potential)
            laplacian.begin(self.graph, system)
            laplacian.finish(self.graph, system)
        flows = self.lanes.unpack(np.maximum(self.point.flow + self.system.flow, 0))
        return self.flows.network.recourse(self.flows.form, flows, self.arcs)

    def potentials(self) -> Array:
        """scenario x node, in the network's own order."""
        potential = np.zeros(self.flows.demand.shape)
        potential[:, self.nodes] = self.lanes.unpack(self.point.potential)
        return potential

    def _demand_at(self, plan: Array) -> Array:
        demand = self.point.demand.copy()
        supplied = self.point.plan_supply * plan[self.entries, None]
        np.subtract.at(demand.swapaxes(0, 1), self.graph.plan_nodes, supplied.swapaxes(0, 1))
        return demand

    def _typical_cost(self) -> Array:
        return np.abs(self.point.cost).sum(axis=1) / max(1, len(self.arcs))

    def _by_lane(self, values: Array | float) -> Array:
        return np.full(self.products.shape, values)
