"""All blocks together. Every rank evaluates its own scenarios, and solves the masters of some blocks."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.backend import Stop
from epistock.solvers.benders.block import BlockSearch
from epistock.solvers.benders.cuts import Cuts
from epistock.solvers.benders.stages import Stages
from epistock.solvers.benders.subproblems import Batch, Evaluation, Trial
from epistock.solvers.core.run import Run

_LINEAR_BATCH, _CURVED_BATCH = 64, 8
_MOST_FEASIBILITY_CUTS = 20
"""How many one pass may add to a master."""
_GAP_SHARE = 0.8
"""The blocks aim at this share of the gap asked for, which leaves the certificate room for rounding."""


class Decomposition:
    """The state of the method. All methods are collective."""

    def __init__(
        self,
        stages: Sequence[Stages],
        weights: Array,
        starts: Sequence[Trial | None],
        radius: float,
        run: Run,
    ) -> None:
        """`weights` take the place of the probabilities of this rank's scenarios. Zero leaves one out."""
        self.stages, self.run, self.gap, comm = stages, run, run.gap, run.comm
        used = np.flatnonzero(weights)
        counts = comm.gather(len(used))
        self.scenario_count, self.group_count = sum(counts), run.options.group_count(sum(counts))
        groups = (sum(counts[: comm.rank]) + np.arange(len(used))) * self.group_count // sum(counts)
        self.blocks = [
            BlockSearch(stage.first, self.group_count, start, radius, run)
            for stage, start in zip(stages, starts, strict=True)
        ]
        self.own_blocks = self.blocks[comm.rank :: comm.size]
        """Those whose masters this rank solves."""
        self.evaluations: dict[BlockSearch, Evaluation] = {}
        """Those of the latest pass."""
        self.subproblems = 0
        self._batches = {}
        for block, stage in zip(self.blocks, stages, strict=True):
            second = replace(stage.second, probability=weights)
            size = _CURVED_BATCH if second.convex else _LINEAR_BATCH
            count = max(math.ceil(len(used) / size), math.ceil(run.workers / len(stages)))
            shares = [share for share in np.array_split(np.arange(len(used)), count) if len(share)]
            self._batches[block] = [Batch(second.select(used[share]), groups[share]) for share in shares]

    @property
    def cost(self) -> float:
        """The expected cost of the best plan."""
        costs = [block.cost for block in self.blocks]
        return math.inf if math.inf in costs else sum(costs)

    @property
    def bound(self) -> float:
        """A lower bound on the optimum."""
        return sum(block.proposal.bound for block in self.blocks)

    @property
    def tolerance(self) -> float:
        """The absolute gap that all blocks together may have."""
        known = sum(block.cost for block in self.blocks if math.isfinite(block.cost))
        return _GAP_SHARE * self.gap * max(1.0, abs(known))

    def open_blocks(self) -> list[BlockSearch]:
        """The blocks that need a pass. Those are skipped whose gaps together fit within the tolerance."""
        by_gap = sorted(self.blocks, key=lambda block: block.gap)
        gaps = np.cumsum([max(block.gap, 0) for block in by_gap])
        allowed = self.tolerance if math.isfinite(self.cost) else 0.0
        return [
            block for block, gap in zip(by_gap, gaps, strict=True) if gap > allowed and block.proposal.trial
        ]

    def solve_subproblems(self, blocks: Sequence[BlockSearch]) -> dict[BlockSearch, Evaluation]:
        """Evaluate each block's trial on all scenarios. A block is left out if the run had to stop first."""
        run, most = self.run, min(self.group_count, _MOST_FEASIBILITY_CUTS)
        trials = {block: trial for block in blocks if (trial := block.proposal.trial)}
        jobs = [(batch, trial) for block, trial in trials.items() for batch in self._batches[block]]
        answers = iter(run.map(lambda job: job[0].evaluate(job[1], run.must_stop), jobs))
        mine = []
        for block, trial in trials.items():
            done = list(filter(None, [next(answers) for _ in self._batches[block]]))
            block.latest_recourse = [recourse for _, recourse in done]
            terms = block.first.cost * trial.plan * (run.comm.rank == 0)
            plan_cost = Evaluation(trial, terms.sum(), np.abs(terms).sum(), *[Cuts.none(len(terms))] * 2)
            is_whole = len(done) == len(self._batches[block])
            mine.append(
                Evaluation.join([plan_cost, *(found for found, _ in done)], most) if is_whole else None
            )
        self.evaluations = {
            block: Evaluation.join(shares, most) if len(shares) > 1 else shares[0]
            for block, *shares in zip(trials, *run.comm.gather(mine), strict=True)
            if all(shares)
        }
        self.subproblems += self.scenario_count * len(self.evaluations)
        return self.evaluations

    def solve_masters(self, blocks: Sequence[BlockSearch]) -> None:
        """Give each block its next proposal, on all ranks."""
        total, each = self.tolerance, self.tolerance / len(self.blocks)
        mine = self.run.map(
            lambda block: block.solve_master(each, total) if block in self.own_blocks else None, blocks
        )
        for block, *proposals in zip(blocks, *self.run.comm.gather(mine), strict=True):
            block.proposal = next(filter(None, proposals))

    def reason_to_stop(self) -> Stop | None:
        """A proof of infeasibility or unboundedness, a limit that any rank has reached, or the lack of any trial."""
        limits, stops = (
            self.run.comm.gather(self.run.must_stop()),
            [block.proposal.stop for block in self.blocks],
        )
        if "infeasible" in stops:
            return "infeasible"
        if "unbounded" in stops and self.cost < math.inf:
            return "unbounded"
        can_go_on = any(block.proposal.trial and block.gap > 0 for block in self.blocks)
        return next(filter(None, limits), None if can_go_on else "residual_test")
