"""Branch and bound on the master's binary variables, such as which warehouses to open.

A node is a choice for some of them. Its bound is the master's minimum with that choice, and the other integers relaxed.
A leaf is a node that is split no further. Its other integers, such as packs, are rounded or left to HiGHS.

More cuts only raise a node's bound, so one tree serves the whole run. HiGHS would start afresh after each
pass, on thousands of dense rows.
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
"""With fewer coefficients in its cuts, HiGHS solves a whole node sooner than this search would split it."""
_ROUGHEST = 1e-4
"""The relative error of a node's bound while that is far from the best plan's cost."""
_ERROR_SHARE = 1 / 4
"""A node's bound may use this share of the error allowed, which leaves the rest to its leaf."""
_DISTANCE_SHARE = 1 / 20
"""Or it may be off by this share of its distance from the cutoff, which will not change its side."""
_AIMS = 1 / 2, 1 / 100
"""The shares of the error that the quick method aims at in turn, since it can miss its aim."""
_ROUNDED_AIM = 1 / 25
"""The same for a rounded plan, which has to get below the cutoff."""
_LEAST_RISE = 0.02
"""While new cuts lift a leaf's relaxation by this share of its gap, its plan is evaluated in place of a slow MIP."""
_INTERIOR = 1e-4
"""The interior-point method leaves a binary variable about this far from the bound at which it belongs."""
_NEARLY_WHOLE = 1e-7
"""A count this far below a whole number is that number, also when rounding down."""
_LEAST_WEIGHT = 0.01
"""A binary variable without a cost counts as this share of the mean, so that it is branched on too."""


class Node(NamedTuple):
    """The plans within some bounds, and the least that they can cost."""

    bound: float
    order: int
    """It decides between equal bounds: the latest node comes first."""
    lower: Array
    upper: Array
    relaxed_bound: float = -math.inf
    """That of a leaf's relaxation when it was last solved."""

    def with_bound(self, bound: float) -> "Node":
        """This node with the higher of the two bounds."""
        return self._replace(bound=max(self.bound, bound))


class Goal(NamedTuple):
    """What one search looks for."""

    cutoff: float
    """A plan is of interest only if the cuts put its cost below this."""
    error: float
    """By how much a bound may be too low."""
    region: TrustRegion
    """It gives the quick method its centre and scales, and does not limit the search."""


class BranchAndBound:
    """The nodes always cover all plans, so the least of their bounds holds for the block."""

    def __init__(self, master: Master) -> None:
        self.master = master
        self._order = itertools.count()
        self.nodes = [Node(-math.inf, next(self._order), master.first.lower, master.first.upper)]
        """A heap, with the lowest bound first."""

    def search(self, goal: Goal) -> Minimum:
        """A leaf's plan that the cuts put below the cutoff, and the block's bound. Without one, the centre."""
        while self.nodes:
            if self.nodes[0].bound >= goal.cutoff:  # no plan is of interest, so only the bound matters
                return Minimum(goal.region.centre, self.nodes[0].bound)
            node, found = self._explore(heapq.heappop(self.nodes), goal)
            if found.stop == "infeasible":
                continue
            # The node stays in the tree. The next pass adds cuts, and it may be the lowest again.
            heapq.heappush(self.nodes, node)
            if node.bound < goal.cutoff:
                return found._replace(bound=self.nodes[0].bound)
        return Minimum(stop="infeasible")

    def _explore(self, node: Node, goal: Goal) -> tuple[Node, Minimum]:
        """The descendant of `node` at which a dive ends, with its new bound, and its solution."""
        if sum(model.cuts.slope.size for model in self.master.models) < _SMALL_MASTER:
            found = self._master_of(node).solve(goal.error)
            return node.with_bound(found.bound), found
        node, relaxed = self._dive(node, goal)
        node = node.with_bound(relaxed.bound)
        if relaxed.stop == "infeasible" or relaxed.bound >= goal.cutoff:
            return node, relaxed
        found = self._solve_leaf(node, relaxed, goal)
        return node.with_bound(found.bound)._replace(relaxed_bound=relaxed.bound), found

    def _dive(self, node: Node, goal: Goal) -> tuple[Node, Minimum]:
        """Branch, always into the nearer half, until a leaf or the cutoff. Returns that node and its relaxation."""
        relaxed = Minimum()
        while True:
            undecided = np.flatnonzero(self.master.is_binary & (node.lower < node.upper))
            if not len(undecided) or not _is_within(relaxed.plan, node):
                relaxed = self._solve_relaxation(node, goal)
            if (
                not len(undecided)
                or relaxed.plan is None
                or relaxed.bound >= goal.cutoff
                or self.master.must_stop()
            ):
                return node, relaxed
            node = self._branch(node.with_bound(relaxed.bound), undecided, relaxed.plan)

    def _branch(self, node: Node, undecided: Array, plan: Array) -> Node:
        """Split on the variable whose fraction is worth the most. Returns the nearer half, and keeps the other."""
        values = plan[undecided]
        cost = np.abs(self.master.first.cost[undecided])
        weight = cost + _LEAST_WEIGHT * (cost.mean() or 1.0)
        column = undecided[np.argmax(values * (1 - values) * weight)]
        is_chosen = np.arange(len(plan)) == column
        zero = Node(node.bound, -next(self._order), node.lower, np.where(is_chosen, 0.0, node.upper))
        one = Node(node.bound, -next(self._order), np.where(is_chosen, 1.0, node.lower), node.upper)
        is_nearer_one = plan[column] > 0.5
        heapq.heappush(self.nodes, zero if is_nearer_one else one)
        return one if is_nearer_one else zero

    def _solve_relaxation(self, node: Node, goal: Goal) -> Minimum:
        """The node without integers: well enough to tell on which side of the cutoff it lies."""
        master = self._master_of(node)
        error = max(_ERROR_SHARE * goal.error, _DISTANCE_SHARE * (goal.cutoff - node.bound))
        for share in _AIMS:
            found = master.solve_roughly(goal.region, share * error, _ROUGHEST)
            if found.bound >= goal.cutoff:
                return found
            if found.plan is not None and found.bound > -math.inf:
                uncertainty = master.estimate(found.plan) - found.bound
                if uncertainty <= max(error, (goal.cutoff - found.bound) / 2):
                    return found
        return master.solve()

    def _solve_leaf(self, leaf: Node, relaxed: Minimum, goal: Goal) -> Minimum:
        """The first of these that will do: the relaxed plan rounded, the relaxed plan itself, the MIP in HiGHS."""
        master = self._master_of(leaf)
        if rounded := _rounded(master, relaxed, goal):
            return rounded
        rise = relaxed.bound - leaf.relaxed_bound
        if goal.error > 0 and rise > _LEAST_RISE * (goal.cutoff - relaxed.bound):
            return relaxed
        return master.solve(goal.error)

    def _master_of(self, node: Node) -> Master:
        return self.master.within(node.lower, node.upper)


def _is_within(plan: Array | None, node: Node) -> bool:
    """Whether the parent's solution serves this node too."""
    return plan is not None and bool(
        ((plan > node.lower - _INTERIOR) & (plan < node.upper + _INTERIOR)).all()
    )


def _rounded(master: Master, relaxed: Minimum, goal: Goal) -> Minimum | None:
    """The relaxation's plan with whole numbers, if the cuts put that below the cutoff."""
    first = master.first
    if relaxed.plan is None:
        return None
    for rounded in (np.round, np.floor):
        whole = np.clip(rounded(relaxed.plan + _NEARLY_WHOLE), np.ceil(first.lower), np.floor(first.upper))
        if (whole == relaxed.plan)[first.integer].all():
            return relaxed
        found = master.holding(first.integer, whole).solve_roughly(goal.region, _ROUNDED_AIM * goal.error)
        if found.plan is not None and master.estimate(found.plan) < goal.cutoff:
            return Minimum(found.plan, relaxed.bound)
    return None
