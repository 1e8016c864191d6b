"""A pass over the scenarios of one part: from their solutions at a plan to its expected cost and its cuts."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.network import SecondStage
from epistock.model.two_stage.problem import Feature, Problem
from epistock.model.two_stage.solution import Tile
from epistock.solvers.benders.cuts import FEASIBILITY_CUT, Cuts, Solutions
from epistock.solvers.benders.highs_subsolver import HighsSubsolver
from epistock.solvers.benders.stages import Part
from epistock.solvers.core.deadline import DeadlineError
from epistock.solvers.core.evaluation import subproblems_of
from epistock.solvers.core.run import Run, even_slices

_MOST_FEASIBILITY_CUTS = 20
"""How many one pass may add for a part."""
_NODES_PER_BATCH, _LEAST_BATCH = 70_000, 100
_LINEAR_BATCH, _CURVED_BATCH, _BARRIER_BATCH = 64, 8, 64


class Trial(NamedTuple):
    """A plan to evaluate, or a direction in which the master is unbounded."""

    plan: Array
    accuracy: float = math.inf
    """By how much the expected cost may be off, if penalties are not linear."""
    predicted_cost: float = math.inf
    """What the plan costs according to the cuts."""
    is_ray: bool = False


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


class Batch:
    """Some scenarios of one second stage: the unit of work for a thread."""

    def __init__(
        self, problem: Problem, stage: SecondStage, columns: Array, used: Array, rows: slice, run: Run
    ) -> None:
        """It has these `rows` of the `used` scenarios, and depends on these `columns` of the block's plan."""
        self.stage, self.columns, self.rows, self.run, chosen = stage, columns, rows, run, used[rows]
        is_stretch = chosen[-1] - chosen[0] == len(chosen) - 1
        self.scenarios = slice(chosen[0], chosen[-1] + 1) if is_stretch else chosen
        self.network = subproblems_of(problem, stage, run) if _is_for_network(problem, stage, run) else None
        self.highs = None if self.network else HighsSubsolver(stage.block.form.select(self.scenarios))
        is_quick = self.network and not stage.block.form.convex
        self.is_worth_a_thread = not is_quick or len(chosen) * stage.network.node_count > _NODES_PER_BATCH / 5
        """Threads would spend more time on waiting for the interpreter than a short kernel saves."""
        self.counts = np.zeros(2, int)
        """How many scenarios the latest pass solved, and how many of those by HiGHS."""

    def solve(self, trial: Trial) -> Solutions | None:
        """The solutions at `trial`, or None if the run had to stop."""
        must_stop, plan, self.counts[:] = self.run.must_stop, trial.plan[self.columns], 0
        if must_stop():
            return None
        if self.network and not trial.is_ray:
            from epistock.solvers.benders.network_subsolver import solve_on_network

            gap = 1e-4 if trial.accuracy == math.inf else trial.accuracy / max(1.0, abs(trial.predicted_cost))
            gap = min(max(gap, 1e-11), 1e-4)
            try:
                found, count = solve_on_network(self.network, self.scenarios, plan, gap, must_stop)
            except DeadlineError:
                return None
        else:
            highs = self.highs
            if trial.is_ray or highs is None:
                highs = HighsSubsolver(self.stage.block.form.select(self.scenarios), along_ray=True)
            found, count = highs.solve(plan, trial.accuracy, must_stop), self.rows.stop - self.rows.start
        self.counts[:] = len(found.cost), count
        return None if must_stop() else found


class PartScenarios:
    """This rank's scenarios of one part, and what they said last."""

    def __init__(
        self, problem: Problem, part: Part, block_columns: Array, weights: Array, groups: Array, run: Run
    ) -> None:
        """`groups` are those of the scenarios whose `weights` are not zero."""
        used = np.flatnonzero(weights)
        self.columns, self.weights, self.groups, self._used = part.columns, weights[used], groups, used
        self.batches: list[Batch] = []
        self._plan_cost = None if part.plan_cost is None else part.plan_cost[used]
        for stage in part.second_stages:
            columns = np.searchsorted(block_columns, stage.block.plan_columns)
            shared = math.ceil(run.workers / len(problem.second_stages))
            shares = even_slices(
                len(used), max(math.ceil(len(used) / _batch_size(problem, stage, run)), shared)
            )
            self.batches += [Batch(problem, stage, columns, used, rows, run) for rows in shares]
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
        """Add up the solutions of all batches: each scenario's cost and cut, and then their weighted sums."""
        self._latest, self.evaluation = trial, None
        weights, size = self.weights, len(self.columns)
        (cost, intercept), slope = np.zeros((2, len(weights))), np.zeros((len(weights), size))
        if self._plan_cost is not None:
            cost, slope = self._plan_cost @ trial.plan[self.columns], self._plan_cost.copy()
        feasibility = [Cuts.none(size)]
        recourse: dict[SecondStage, list[Any]] = {}
        for batch, found in zip(self.batches, solutions, strict=True):
            if found is None:
                return
            rows, places = batch.rows, np.searchsorted(self.columns, batch.columns)
            if (is_infeasible := found.cost == math.inf).any():
                cuts = Cuts(np.full(len(found.cost), FEASIBILITY_CUT), found.intercept, found.slope)
                cuts = cuts.pick(is_infeasible & np.isfinite(cuts.intercept))
                feasibility.append(cuts.widened(places, size))
                intercept[rows][is_infeasible] = -math.inf
            with np.errstate(invalid="ignore"):  # infeasible in one second stage, and unbounded in another
                cost[rows] += found.cost
            intercept[rows] += found.intercept
            slope[rows, places if len(places) < size else slice(None)] += found.slope
            recourse.setdefault(batch.stage, []).append(found.recourse)
        self.recourse = []
        for stage, tables in recourse.items():
            columns = stage.block.recourse_columns
            unknown = np.broadcast_to(np.nan, (len(weights), len(columns)))
            self.recourse.append(
                Tile(self._used, columns, unknown if tables[0] is None else np.concatenate(tables))
            )
        self.evaluation = Evaluation(
            float(weights @ cost) if (cost < math.inf).all() else math.inf,
            float(weights @ np.abs(cost)),
            _summed(Cuts(self.groups, weights * intercept, weights[:, None] * slope)),
            _most_violated(Cuts.join(feasibility), trial.plan[self.columns], trial.is_ray),
            np.bincount(self.groups - self.groups[:1], weights * cost),
        )


def _is_for_network(problem: Problem, stage: SecondStage, run: Run) -> bool:
    """Whether the network kernels solve this second stage."""
    is_kinked = stage.block.form.convex and Feature.KINKED in problem.features
    return run.options.subsolver != "highs" and not is_kinked and stage.obstacle is None


def total(costs: Sequence[float]) -> float:
    """Their sum. An infeasible share outranks an unbounded one."""
    return math.inf if math.inf in costs else math.fsum(costs)


def _batch_size(problem: Problem, stage: SecondStage, run: Run) -> float:
    is_network = _is_for_network(problem, stage, run)
    if stage.block.form.convex:
        return _BARRIER_BATCH if is_network else _CURVED_BATCH
    return max(_NODES_PER_BATCH / stage.network.node_count, _LEAST_BATCH) if is_network else _LINEAR_BATCH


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
    violation /= np.maximum(np.abs(cuts.slope).max(axis=1, initial=0), 1e-100)
    return cuts.pick(np.argsort(-violation, kind="stable")[:_MOST_FEASIBILITY_CUTS])
