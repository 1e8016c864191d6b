"""Branch and bound on the master's binary variables, such as which warehouses to open.

More cuts only raise a node's bound, so one tree serves the whole run. HiGHS would start afresh after each
pass, on thousands of dense rows. It still takes small masters, and the integers that are left in a leaf.
"""

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.benders.master import Master, Minimum
from epistock.solvers.benders.trust_region import TrustRegion

_SMALL_MASTER = 5000
"""The number of coefficients in its cuts."""
_ROUGHEST = 1e-4
"""The relative error of a node's bound while that is far from the best plan's cost."""
_LEAST_RISE = 0.02
"""While new cuts lift a leaf's relaxation by this share of its gap, its plan is evaluated in place of a slow MIP."""


class Node(NamedTuple):
    """The plans within some bounds, and the least that they can cost."""

    bound: float
    order: int
    lower: Array
    upper: Array
    relaxed_bound: float = -math.inf
    """That of a leaf's relaxation when it was last solved."""


class BranchAndBound:
    """The nodes always cover all plans, so the least of their bounds holds for the block."""

    def __init__(self, master: Master) -> None:
        self.master, first, self._order = master, master.first, itertools.count()
        self.nodes = [Node(-math.inf, next(self._order), first.lower, first.upper)]
        self.is_binary = first.integer & (first.lower == 0) & (first.upper == 1)

    def search(self, region: TrustRegion, cutoff: float, error: float) -> Minimum:
        """A leaf's plan that the cuts put below `cutoff`, and a bound. Without one, the lowest leaf's."""
        is_small = sum(model.cuts.slope.size for model in self.master.models) < _SMALL_MASTER
        node, found = None, Minimum()
        while node or self.nodes:
            node, found = (node, found) if node else (heapq.heappop(self.nodes), Minimum())
            master = self.master.within(node.lower, node.upper)
            undecided = np.flatnonzero(self.is_binary & (node.lower < node.upper))
            if node.bound >= cutoff:  # all others are higher, so the caller only needs the bound
                return self._result(node, Minimum(region.centre))
            if not is_small and not (len(undecided) and _is_within(found.plan, node)):
                found = _relaxation(master, region, cutoff, max(error / 4, (cutoff - node.bound) / 20))
            if found.plan is not None and found.bound < cutoff and len(undecided) and not master.must_stop():
                node = self._branch(node._replace(bound=max(node.bound, found.bound)), undecided, found.plan)
                continue
            if found.bound < cutoff and found.stop != "infeasible":
                rise = found.bound - node.relaxed_bound
                is_rising = error > 0 and rise > _LEAST_RISE * (cutoff - found.bound)
                node = node._replace(bound=max(node.bound, found.bound), relaxed_bound=found.bound)
                rounded = _rounded(master, found, region, cutoff, error)
                found = rounded or (found if is_rising else master.solve(error))
            node = node._replace(bound=max(node.bound, found.bound))
            if found.stop != "infeasible":
                if node.bound < cutoff:
                    return self._result(node, found)
                heapq.heappush(self.nodes, node)
            node = None
        return Minimum(stop="infeasible")

    def _branch(self, node: Node, undecided: Array, plan: Array) -> Node:
        """Split on the variable whose fraction is worth the most. Returns the nearer half, to dive into."""
        values, cost = plan[undecided], np.abs(self.master.first.cost[undecided])
        at = undecided[np.argmax(values * (1 - values) * (cost + 0.01 * cost.mean() + 1e-9))]
        is_chosen = np.arange(len(plan)) == at
        zero = Node(node.bound, -next(self._order), node.lower, np.where(is_chosen, 0.0, node.upper))
        one = Node(node.bound, -next(self._order), np.where(is_chosen, 1.0, node.lower), node.upper)
        near, far = (one, zero) if plan[at] > 0.5 else (zero, one)
        heapq.heappush(self.nodes, far)
        return near

    def _result(self, node: Node, found: Minimum) -> Minimum:
        heapq.heappush(self.nodes, node)
        return found._replace(bound=self.nodes[0].bound)


def _is_within(plan: Array | None, node: Node) -> bool:
    """Whether the parent's solution serves this node too."""
    return plan is not None and bool(((plan > node.lower - 1e-4) & (plan < node.upper + 1e-4)).all())


def _relaxation(master: Master, region: TrustRegion, cutoff: float, error: float) -> Minimum:
    """The node without integers, to about this `error`, or well enough to tell on which side of `cutoff` it lies."""
    for aim in (error / 2, error / 100):
        found = master.solve_roughly(region, aim, _ROUGHEST)
        if found.bound >= cutoff:
            return found
        if found.plan is not None and found.bound > -math.inf:
            uncertainty = master.estimate(found.plan) - found.bound
            if uncertainty <= max(error, (cutoff - found.bound) / 2):
                return found
    return master.solve()


def _rounded(
    master: Master, relaxed: Minimum, region: TrustRegion, cutoff: float, error: float
) -> Minimum | None:
    """The relaxation's plan with whole numbers, if the cuts put that below `cutoff`."""
    first = master.first
    if relaxed.plan is None:
        return None
    for rounded in (np.round, np.floor):
        whole = np.clip(rounded(relaxed.plan + 1e-7), np.ceil(first.lower), np.floor(first.upper))
        if (whole == relaxed.plan)[first.integer].all():
            return relaxed
        found = master.holding(first.integer, whole).solve_roughly(region, error / 25)
        if found.plan is not None and master.estimate(found.plan) < cutoff:
            return Minimum(found.plan, relaxed.bound)
    return None
