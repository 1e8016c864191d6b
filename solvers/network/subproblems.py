"""The scenarios of a network at a fixed plan: their costs, their cuts and their recourse."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.network import Network
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.network import simplex
from epistock.solvers.network.interior import Flows, Iterate
from epistock.solvers.network.simplex import FAILED, INFEASIBLE, OPTIMAL

Verify = Callable[[MatrixForm, Array, Array], tuple[Array, Array]]
"""Takes a form, a plan and a rough recourse. Gives a repaired recourse, and whether each scenario's is feasible."""

_TIE_BREAK = 1e-11
"""A tie is broken by this share of the largest potential. The simplex method honours far less."""
_BARRIER_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Solutions:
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


class Subproblems:
    """All scenarios of `form`. Threads may solve different ones at the same time.

    Scenarios differ mostly in their demands, so an optimal spanning tree is a good start for the next plan
    and for the next scenario. Each scenario's tree is kept, at one integer a node.
    """

    def __init__(self, network: Network, form: MatrixForm, verify: Verify) -> None:
        self.network, self.form, self.verify = network, form, verify
        if not form.convex:
            self._graph = simplex.new_graph(network.tails, network.heads, network.node_count)
            self._trees = np.full((len(form.probability) + 1, network.node_count), -1, np.int32)
            """The last row is the first scenario's tree at `_seed_plan`. It starts those that have none."""
            self._seed_plan = np.full(1, np.nan)
            self._lock = threading.Lock()

    def solve(self, plan: Array, scenarios: Array | slice, gap: float, deadline: Deadline) -> Solutions:
        """Solve these scenarios: exactly if costs are linear, and otherwise to the relative `gap`."""
        form = self.form.select(scenarios)
        if form.convex:
            return self._by_barrier(form, plan, gap, deadline)
        trees = self._trees[:-1][scenarios].copy()
        if trees[0, 0] < 0:
            trees[0] = self._seed(plan)
        found = self._by_simplex(form, plan, trees)
        self._trees[:-1][scenarios] = trees
        return found

    def break_ties(
        self, plan: Array, scenarios: Array | slice, best: Solutions, weights: Array
    ) -> Array | None:
        """Among the `best` solutions, just found, the recourse with the least sum of `weights` x column.

        Returns None if costs differ by so little that breaking the ties would raise them.
        """
        network, form = self.network, self.form.select(scenarios)
        extra = np.append(weights, 0)[network.columns] * network.directions
        extra *= _TIE_BREAK * (np.abs(best.potential).max() or 1.0)
        found = self._by_simplex(form, plan, self._trees[:-1][scenarios].copy(), extra)
        is_as_cheap = found.cost - best.cost <= 1e-10 * np.abs(best.cost)
        return found.recourse() if (is_as_cheap & (found.status == OPTIMAL)).all() else None

    def _seed(self, plan: Array) -> Array:
        with self._lock:
            if not np.array_equal(plan, self._seed_plan):
                self._by_simplex(self.form.select(slice(1)), plan, self._trees[-1:])
                self._seed_plan = plan.copy()
            return self._trees[-1].copy()

    def _by_simplex(
        self, form: MatrixForm, plan: Array, trees: Array, extra: Array | float = 0.0
    ) -> Solutions:
        network, count = self.network, len(trees)
        cost, demand, supply = network.costs(form), network.demands(form), network.plan_supplies(form)
        at_plan = demand.copy()
        np.subtract.at(at_plan.T, network.plan_nodes, (supply * plan[network.plan_columns]).T)
        (flow, potential), status = np.empty((2, *trees.shape)), np.empty(count, np.int8)
        simplex.solve(self._graph, cost + extra, at_plan, trees, flow, potential, status)
        flow[:, -1] = 0
        fixed = network.fixed_costs(form)
        arc_costs = cost[0][trees] if len(cost) == 1 else np.take_along_axis(cost, trees, axis=1)
        return Solutions(
            status,
            fixed + np.einsum("kn,kn->k", arc_costs, flow),
            np.where(status == INFEASIBLE, 0, fixed) + np.einsum("kn,kn->k", potential, demand),
            self.by_column(-potential[:, network.plan_nodes] * supply),
            potential,
            lambda: network.recourse(form, flow, trees),
        )

    def _by_barrier(self, form: MatrixForm, plan: Array, gap: float, deadline: Deadline) -> Solutions:
        flows, count = Flows(self.network, form), len(form.probability)
        own_cost = form.cost[:, : form.plan_size] @ plan
        iterate = Iterate.held_at(flows, plan)
        enough = iterate.lanes.unpack(iterate.products) * gap / 100
        cost, bound = np.full(count, np.inf), np.full(count, -np.inf)
        recourse, potential = np.zeros((count, form.recourse_size)), np.zeros(flows.demand.shape)
        for _ in range(_BARRIER_ROUNDS):
            iterate.converge(enough, deadline)
            # At the limit of precision a later round can be worse, so the best of each side is kept.
            found, is_feasible = self.verify(form, plan, iterate.recourse(iterate.plan))
            value = np.where(is_feasible, form.objective(plan, found) - own_cost, np.inf)
            recourse[value < cost], cost = found[value < cost], np.fmin(cost, value)
            intercept, slope = flows.cuts(latest := iterate.potentials())
            value = intercept + self.by_column(slope) @ plan
            potential[value > bound], bound = latest[value > bound], np.fmax(bound, value)
            allowed = gap * np.maximum(np.abs(np.where(cost < np.inf, cost, bound)) + np.abs(own_cost), 1.0)
            if (is_close := cost - bound <= allowed).all():
                break
            enough = np.where(is_close, enough, np.fmin(iterate.lanes.unpack(iterate.products), allowed) / 10)
        slope = self.by_column(-potential[:, self.network.plan_nodes] * flows.plan_supply)
        status = np.where(cost - bound <= max(gap, 1e-6) * np.abs(cost) + allowed, OPTIMAL, FAILED)
        status[~np.isfinite(cost - bound)] = FAILED
        return Solutions(status, cost, bound - slope @ plan, slope, potential, lambda: recourse)

    def by_column(self, by_node: Array) -> Array:
        """Sum scenario x plan node to scenario x first-stage column."""
        total = np.zeros((len(by_node), self.form.plan_size))
        np.add.at(total.T, self.network.plan_columns, by_node.T)
        return total
