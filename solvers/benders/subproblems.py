"""A pass over the scenarios of one part: from their solutions at a plan to its expected cost and its cuts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.expected_rows import Tariff
from epistock.model.two_stage.network import SecondStage
from epistock.model.two_stage.problem import Feature, Problem
from epistock.model.two_stage.solution import Tile
from epistock.solvers.benders.cuts import FEASIBILITY_CUT, Cuts
from epistock.solvers.benders.stages import BlockPart
from epistock.solvers.core.batch import Accuracy, Batch
from epistock.solvers.core.batching import batches_for_many_plans
from epistock.solvers.core.deadline import DeadlineError
from epistock.solvers.core.evaluation import subproblems_of
from epistock.solvers.core.run import Run
from epistock.solvers.core.solutions import Solutions

_MOST_FEASIBILITY_CUTS = 20
"""How many one pass may add for a part."""
_FINEST_GAP = 1e-11
"""The barrier method's cuts get no better below this relative gap."""
_ROUGHEST_GAP = 1e-4
"""Above this relative gap, cuts are too low to guide the master."""
_TINY_SLOPE = 1e-100
"""It stands in for the length of a cut without a slope, which then counts as the most violated."""


class Trial(NamedTuple):
    """A plan to evaluate, or a direction in which the master is unbounded."""

    plan: Array
    accuracy: float = math.inf
    """By how much the expected cost may be off, if penalties are not linear."""
    predicted_cost: float = math.inf
    """What the plan costs according to the cuts."""
    is_ray: bool = False

    @property
    def gap(self) -> float:
        """The accuracy as a share of the cost."""
        if self.accuracy == math.inf:
            return _ROUGHEST_GAP
        return min(max(self.accuracy / max(1.0, abs(self.predicted_cost)), _FINEST_GAP), _ROUGHEST_GAP)


class Evaluation(NamedTuple):
    """What some scenarios say about one part of a trial."""

    cost: float
    """Their share of the expected cost: inf if one is infeasible, else -inf if one is unbounded."""
    size: float
    """The same sum in absolute values."""
    optimality_cuts: Cuts
    """One for each group. Its intercept is -inf if one of the group's scenarios gave no cut."""
    feasibility_cuts: Cuts
    by_group: Array
    """The cost, in the share of each of those groups."""

    @classmethod
    def join(cls, shares: Sequence["Evaluation"]) -> "Evaluation":
        """What the scenarios of all ranks say together."""
        if len(shares) == 1:
            return shares[0]
        costs, sizes, optimality, feasibility, by_group = zip(*shares, strict=True)
        cuts = Cuts.join(optimality)
        summed = np.bincount(cuts.group, np.concatenate(by_group))
        return cls(total(costs), sum(sizes), _summed(cuts), Cuts.join(feasibility), summed)


class PlacedBatch(NamedTuple):
    """A batch, and where it lies in its block."""

    batch: Batch
    rows: slice
    """Its scenarios among those that the pass uses."""
    columns: Array
    """The variables of the block's plan that are its state."""

    def solve(self, trial: Trial, tariff: Tariff | None = None) -> Solutions | None:
        """The solutions at `trial`, or None if the run had to stop."""
        must_stop = self.batch.run.must_stop
        if must_stop():
            return None
        state = trial.plan[self.columns]
        try:
            if trial.is_ray:
                found = self.batch.solve_along(state, must_stop)
            elif tariff:
                found = self.batch.respond(state, tariff, Accuracy(trial.gap, trial.accuracy), must_stop)
            else:
                found = self.batch.solve(state, Accuracy(trial.gap, trial.accuracy), must_stop)
        except DeadlineError:
            return None
        if self.batch.on_network:  # let go of the flows, which for all scenarios could take gigabytes
            found = found._replace(decisions=lambda: np.empty(0))
        return None if must_stop() else found


class PartScenarios:
    """This rank's scenarios of one part, and what they said last."""

    def __init__(
        self, problem: Problem, part: BlockPart, block_columns: Array, weights: Array, groups: Array, run: Run
    ) -> None:
        """`groups` are those of the scenarios whose `weights` are not zero."""
        self._used = used = np.flatnonzero(weights)
        self.columns = part.columns
        self.rows = np.array(part.rows, int)
        """The expected rows that are about it."""
        self.weights = weights[used]
        self.groups = groups
        self.jobs: list[PlacedBatch] = []
        for stage in part.second_stages:
            columns = np.searchsorted(block_columns, stage.block.plan_columns)
            batches = batches_for_many_plans(problem, stage, used, run.options.subsolver != "highs", run)
            self.jobs += [PlacedBatch(batch, rows, columns) for rows, batch in batches]
            if any(batch.on_network for _, batch in batches):
                subproblems_of(problem, stage, run)  # now, or each thread would build its own
        self._plan_cost = None if part.plan_cost is None else part.plan_cost[used]
        self._is_exact = Feature.NONLINEAR not in problem.features
        self._latest: Trial | None = None
        self.evaluation: Evaluation | None = None
        self.recourse: list[Tile] = []
        """Only HiGHS hands it on. That of a network is NaN: the kernels find it again from their warm starts."""

    def knows(self, trial: Trial) -> bool:
        """Whether the latest evaluation is that of this part of `trial`."""
        latest = self._latest
        if latest is None or self.evaluation is None or latest.is_ray or trial.is_ray:
            return False
        is_accurate = self._is_exact or latest.accuracy <= trial.accuracy
        return is_accurate and bool((latest.plan[self.columns] == trial.plan[self.columns]).all())

    def evaluate(self, trial: Trial, solutions: Sequence[Solutions | None]) -> None:
        """Add up the solutions of all jobs: each scenario's cost and cut, and then their weighted sums."""
        self._latest = trial
        self.evaluation = None
        solved = [(job, found) for job, found in zip(self.jobs, solutions, strict=True) if found is not None]
        if len(solved) < len(self.jobs):
            return
        weights = self.weights
        plan = trial.plan[self.columns]
        cost, intercept, slope = self._by_scenario(plan, solved)
        self.recourse = self._tiles(solved)
        self.evaluation = Evaluation(
            float(weights @ cost) if (cost < math.inf).all() else math.inf,
            float(weights @ np.abs(cost)),
            _summed(Cuts(self.groups, weights * intercept, weights[:, None] * slope)),
            _most_violated(self._feasibility_cuts(solved), plan, trial.is_ray),
            np.bincount(self.groups - self.groups[:1], weights * cost),
        )

    def _by_scenario(
        self, plan: Array, solved: list[tuple[PlacedBatch, Solutions]]
    ) -> tuple[Array, Array, Array]:
        """The cost, and the intercept and slope of the optimality cut, summed over the part's second stages."""
        size = len(self.columns)
        slope = np.zeros((len(self.weights), size)) if self._plan_cost is None else self._plan_cost.copy()
        cost = slope @ plan
        intercept = np.zeros(len(self.weights))
        for job, found in solved:
            with np.errstate(invalid="ignore"):  # infeasible in one second stage, and unbounded in another
                cost[job.rows] += found.cost
            intercept[job.rows] += np.where(found.cost == math.inf, -math.inf, found.intercept)
            places = np.searchsorted(self.columns, job.columns) if len(job.columns) < size else slice(None)
            slope[job.rows, places] += found.slope
        return cost, intercept, slope

    def _feasibility_cuts(self, solved: list[tuple[PlacedBatch, Solutions]]) -> Cuts:
        every = [Cuts.none(len(self.columns))]
        for job, found in solved:
            if (is_infeasible := found.cost == math.inf).any():
                cuts = Cuts(np.full(len(found.cost), FEASIBILITY_CUT), found.intercept, found.slope)
                cuts = cuts.pick(is_infeasible & np.isfinite(cuts.intercept))
                every.append(cuts.widened(np.searchsorted(self.columns, job.columns), len(self.columns)))
        return Cuts.join(every)

    def _tiles(self, solved: list[tuple[PlacedBatch, Solutions]]) -> list[Tile]:
        """One for each second stage."""
        tables: dict[SecondStage, list[Array]] = {job.batch.stage: [] for job, _ in solved}
        for job, found in solved:
            if not job.batch.on_network:
                tables[job.batch.stage].append(found.decisions())
        tiles = []
        for stage, own in tables.items():
            columns = stage.block.recourse_columns
            values = np.concatenate(own) if own else np.broadcast_to(np.nan, (len(self._used), len(columns)))
            tiles.append(Tile(self._used, columns, values))
        return tiles


def total(costs: Sequence[float]) -> float:
    """Their sum. An infeasible share outranks an unbounded one."""
    return math.inf if math.inf in costs else math.fsum(costs)


def _summed(cuts: Cuts) -> Cuts:
    """One cut for each group, the sum of its cuts. The groups must ascend."""
    starts = np.flatnonzero(cuts.group != np.append(-1, cuts.group[:-1]))
    if len(starts) == len(cuts.group):
        return cuts
    return Cuts(cuts.group[starts], *(np.add.reduceat(each, starts) for each in (cuts.intercept, cuts.slope)))


def _most_violated(cuts: Cuts, plan: Array, is_ray: bool) -> Cuts:
    if len(cuts.group) <= _MOST_FEASIBILITY_CUTS:
        return cuts
    violation = cuts.slope @ plan if is_ray else cuts.at(plan)
    violation /= np.maximum(np.abs(cuts.slope).max(axis=1, initial=0), _TINY_SLOPE)
    return cuts.pick(np.argsort(-violation, kind="stable")[:_MOST_FEASIBILITY_CUTS])
