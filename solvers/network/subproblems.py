"""The scenarios of a network at a fixed plan: their costs, their cuts and their recourse."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.expected_rows import Tariff
from epistock.model.two_stage.matrix_form import MatrixForm, distinct
from epistock.model.two_stage.network import Network
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.network import simplex
from epistock.solvers.network.interior import BarrierIterate, Flows
from epistock.solvers.network.simplex import FAILED, INFEASIBLE, OPTIMAL

Verify = Callable[[MatrixForm, Array, Array], tuple[Array, Array]]
"""Takes a form, a plan and a rough recourse. Gives a repaired recourse, and whether each scenario's is feasible."""

_TIE_BREAK = 1e-11
"""A tie is broken by this share of the largest potential. The simplex method honours far less."""
_AS_CHEAP = 1e-10
"""Breaking ties may raise a scenario's cost by this share."""
_ACCEPTED_GAP = 1e-6
"""A scenario that misses the gap asked for, at the limit of precision, still counts as solved within this one."""
_BARRIER_ROUNDS = 6
_MOST_CANCELLATION = 1e7
_MOST_KEPT_NUMBERS = 4_000_000
"""The numbers of a larger network and set of scenarios are worked out batch by batch, to save memory."""


@dataclass(frozen=True, eq=False)
class FlowSolutions:
    """Arrays have a row for each scenario. Costs leave out the plan's own, and are not weighted by probability."""

    status: Array
    """The constants of `simplex`: OPTIMAL, INFEASIBLE, UNBOUNDED or FAILED."""
    cost: Array
    intercept: Array
    slope: Array
    """The cost is at least intercept + slope . plan. If the scenario is infeasible, that must be at most 0."""
    potential: Array
    recourse: Callable[[], Array]
    """scenario x column, computed on request."""
    usage: Array | None = None
    """Under a tariff, if it is quicker to find than the recourse: scenario x expected row."""


class _Numbers(NamedTuple):
    """The numbers of a network in some scenarios. An array that they share has one row."""

    cost: Array
    demand: Array
    supply: Array
    fixed_cost: Array

    @classmethod
    def of(cls, network: Network, form: MatrixForm) -> "_Numbers":
        tables = network.costs, network.demands, network.plan_supplies, network.fixed_costs
        return cls(*(table(form) for table in tables))


class Subproblems:
    """All scenarios of `form`. Threads may solve different ones at the same time.

    Scenarios differ mostly in their demands, so an optimal spanning tree is a good start for the next plan
    and for the next scenario. Each scenario's tree is kept, at one integer a node.
    """

    def __init__(self, network: Network, form: MatrixForm, verify: Verify) -> None:
        self.network = network
        self.form = form
        self.verify = verify
        entries = np.arange(len(network.plan_nodes))
        ones = np.ones(len(network.plan_nodes))
        self._by_node = sparse.csr_array(
            (ones, (network.plan_nodes, entries)), (network.node_count, len(ones))
        )
        self._by_column = sparse.csr_array(
            (ones, (network.plan_columns, entries)), (form.plan_size, len(ones))
        )
        """It adds up the plan's entries by first-stage column, as `_by_node` does by node."""
        if not form.convex:
            self._graph = simplex.new_graph(network.tails, network.heads, network.node_count)
            kind = np.min_scalar_type(-len(network.tails) - 1)
            self._trees = np.full((len(form.probability), network.node_count), -1, kind)
            self._seed = np.full((1, network.node_count), -1, np.int32)
            """The first scenario's tree. It starts a batch in which no scenario has one."""
            self._kept: _Numbers | None = None
            self._lock = threading.RLock()

    @property
    def is_warm(self) -> bool:
        """Whether the simplex method is loaded and has trees to start from, so that a batch takes moments."""
        return not self.form.convex and bool(self._seed[0, 0] >= 0)

    def start_from(self, other: "Subproblems") -> None:
        """Take over the trees of the same scenarios under other costs."""
        if not self.form.convex:
            self._trees = other._trees
            self._seed = other._seed

    def solve(
        self,
        plan: Array,
        scenarios: Array | slice,
        gap: float,
        deadline: Deadline,
        tariff: Tariff | None = None,
    ) -> FlowSolutions:
        """Solve these scenarios: exactly if costs are linear, and otherwise to the relative `gap`.

        Under a `tariff`, costs and cuts include its charges.
        """
        if self.form.convex:
            form = self.form.select(scenarios)
            form = form.priced(tariff.prices, tariff.cost_weight) if tariff else form
            return self._by_barrier(form, plan, gap, deadline)
        trees = self._trees[scenarios].astype(np.int32)
        if trees[:, 0].max() < 0:
            with self._lock:
                self._by_simplex(slice(1), plan, self._seed)
                trees[0] = self._seed
        found = self._by_simplex(scenarios, plan, trees, tariff=tariff)
        self._trees[scenarios] = trees
        return found

    def break_ties(
        self, plan: Array, scenarios: Array | slice, best: FlowSolutions, weights: Array
    ) -> Array | None:
        """Among the `best` solutions, just found, the recourse with the least sum of `weights` x column.

        Returns None if costs differ by so little that breaking the ties would raise them.
        """
        extra = np.append(weights, 0)[self.network.columns] * self.network.directions
        extra *= _TIE_BREAK * (np.abs(best.potential).max() or 1.0)
        found = self._by_simplex(scenarios, plan, self._trees[scenarios].astype(np.int32), extra)
        is_as_cheap = found.cost - best.cost <= _AS_CHEAP * np.abs(best.cost)
        return found.recourse() if (is_as_cheap & (found.status == OPTIMAL)).all() else None

    def _numbers(self, scenarios: Array | slice) -> _Numbers:
        network = self.network
        form = self.form
        if self._trees.size + len(distinct(form.cost)) * len(network.tails) > _MOST_KEPT_NUMBERS:
            return _Numbers.of(network, form.select(scenarios))
        with self._lock:
            self._kept = self._kept or _Numbers.of(network, form)
        return _Numbers(*(table if len(table) == 1 else table[scenarios] for table in self._kept))

    def _by_simplex(
        self,
        scenarios: Array | slice,
        plan: Array,
        trees: Array,
        extra: Array | float = 0.0,
        tariff: Tariff | None = None,
    ) -> FlowSolutions:
        network = self.network
        cost, demand, supply, fixed = self._numbers(scenarios)
        if tariff:
            by_arc = np.pad(tariff.usage, ((0, 0), (0, 1)))[:, network.columns] * network.directions
            at_rest = (
                self._at_rest if len(self._at_rest) == 1 else self._at_rest[scenarios]
            ) @ tariff.usage.T
            cost = tariff.cost_weight[:, None] * cost + tariff.multipliers @ by_arc
            fixed = tariff.cost_weight * fixed + (tariff.multipliers * at_rest).sum(axis=1)
        at_plan = demand - (self._by_node @ (supply * plan[network.plan_columns]).T).T
        flow, potential = np.empty((2, *trees.shape))
        status = np.empty(len(trees), np.int8)
        simplex.solve(self._graph, cost + extra, at_plan, trees, flow, potential, status)
        flow = flow[:, :-1]
        arcs = trees[:, :-1]  # the ground has no arc
        arc_costs = cost[0].take(arcs) if len(cost) == 1 else np.take_along_axis(cost, arcs, axis=1)
        value = fixed + np.einsum("kn,kn->k", arc_costs, flow)
        slope = self.by_column(-potential[:, network.plan_nodes] * supply)
        terms = potential * demand
        intercept = np.where(status == INFEASIBLE, 0, fixed) + terms.sum(axis=1)
        # A flow that is measured from a very distant bound leaves a small cost with few true digits.
        size = np.abs(fixed) + np.abs(terms, out=terms).sum(axis=1)
        is_noisy = size > _MOST_CANCELLATION * (np.abs(value) + np.abs(slope) @ np.abs(plan) + 1)
        status[is_noisy & (status == OPTIMAL)] = FAILED
        usage = at_rest + np.einsum("rkn,kn->kr", by_arc.take(arcs, axis=1), flow) if tariff else None
        return FlowSolutions(
            status,
            value,
            intercept,
            slope,
            potential,
            lambda: network.recourse(self.form.select(scenarios), flow, arcs),
            usage,
        )

    @cached_property
    def _at_rest(self) -> Array:
        return self.network.at_rest(self.form)

    def _by_barrier(self, form: MatrixForm, plan: Array, gap: float, deadline: Deadline) -> FlowSolutions:
        flows = Flows(self.network, form)
        count = len(form.probability)
        own_cost = form.cost[:, : form.plan_size] @ plan
        iterate = BarrierIterate.held_at(flows, plan)
        enough = iterate.lanes.unpack(iterate.products) * gap / 100
        cost = np.full(count, np.inf)
        bound = np.full(count, -np.inf)
        recourse = np.zeros((count, form.recourse_size))
        potential = np.zeros(flows.demand.shape)
        for _ in range(_BARRIER_ROUNDS):
            iterate.converge(enough, deadline)
            # At the limit of precision a later round can be worse, so the best of each side is kept.
            found, is_feasible = self.verify(form, plan, iterate.recourse(iterate.plan))
            value = np.where(is_feasible, form.objective(plan, found) - own_cost, np.inf)
            recourse[value < cost] = found[value < cost]
            cost = np.fmin(cost, value)
            intercept, slope = flows.cuts(latest := iterate.potentials())
            value = intercept + self.by_column(slope) @ plan
            potential[value > bound] = latest[value > bound]
            bound = np.fmax(bound, value)
            allowed = gap * np.maximum(np.abs(np.where(cost < np.inf, cost, bound)) + np.abs(own_cost), 1.0)
            if (is_close := cost - bound <= allowed).all():
                break
            enough = np.where(is_close, enough, np.fmin(iterate.lanes.unpack(iterate.products), allowed) / 10)
        slope = self.by_column(-potential[:, self.network.plan_nodes] * flows.plan_supply)
        status = np.where(cost - bound <= max(gap, _ACCEPTED_GAP) * np.abs(cost) + allowed, OPTIMAL, FAILED)
        status[~np.isfinite(cost - bound)] = FAILED
        return FlowSolutions(status, cost, bound - slope @ plan, slope, potential, lambda: recourse)

    def by_column(self, by_node: Array) -> Array:
        """Sum scenario x plan node to scenario x first-stage column."""
        return np.asarray(self._by_column @ by_node.T).T
