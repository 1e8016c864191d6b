"""All blocks together. Every rank evaluates its own scenarios, and solves the masters of some blocks."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.problem import Feature, Problem
from epistock.model.two_stage.risk import RiskMeasure
from epistock.solvers.backend import Stop
from epistock.solvers.benders.allowances import NO_ROWS, Allowances, Softening, least_usage
from epistock.solvers.benders.block import BlockSearch, Pass
from epistock.solvers.benders.master import Master
from epistock.solvers.benders.priced_passes import PricedPasses
from epistock.solvers.benders.stages import Stages
from epistock.solvers.benders.subproblems import Evaluation, PartScenarios, Trial, total
from epistock.solvers.core.batching import is_worth_a_thread
from epistock.solvers.core.run import Run

_GAP_SHARE = 0.8
"""The blocks aim at this share of the gap asked for, which leaves the certificate room for rounding."""
_GROUPS_WITH_ALLOWANCES = 40
"""More groups save passes, but the time of a master grows with the cube of their number."""


class Decomposition:
    """The state of the method. All methods are collective."""

    def __init__(
        self,
        problem: Problem,
        stages: Sequence[Stages],
        weights: Array,
        starts: Sequence[Trial | None],
        radius: float,
        run: Run,
        softening: Softening = NO_ROWS,
        groups: Array | None = None,
    ) -> None:
        """`weights` take the place of the probabilities of this rank's scenarios. Zero leaves one out.

        `groups` ascend, with one for each scenario of all ranks. By default they are of equal size.
        """
        self.run = run
        self.gap = run.gap
        comm = run.comm
        shares = comm.gather(weights[weights > 0])
        counts = list(map(len, shares))
        risk = problem.risk if Feature.RISK in problem.features else None
        # A risk measure weighs each scenario on its own, so each needs its own cuts.
        if groups is None:
            group_count = sum(counts) if risk else run.options.group_count(sum(counts), _most_groups(stages))
            groups = np.arange(sum(counts)) * group_count // sum(counts)
        self.groups = groups
        self.group_count = int(groups[-1]) + 1
        self._weigh = partial(_densities, risk, np.concatenate(shares)) if risk else None
        groups = groups[sum(counts[: comm.rank]) :][: counts[comm.rank]]
        self.softening = softening
        self._stages = stages
        expected = problem.form.expected
        self._limit = comm.sum(weights @ expected.limit) if expected else np.zeros(0)
        self._floor = min(comm.gather(least_usage(problem.form))) if expected else 0.0
        self.blocks = []
        self._priced: dict[Stages, PricedPasses] = {}
        for block, start in zip(stages, starts, strict=True):
            parts = [PartScenarios(problem, p, block.columns, weights, groups, run) for p in block.parts]
            self.blocks.append(self._search(block, parts, start, radius))
            if tied := [part for part in parts if len(part.rows)]:
                self._priced[block] = PricedPasses(problem, tied, self.groups, weights, run)
        batches = [job.batch for block in self.blocks for part in block.parts for job in part.jobs]
        self._map: Any = run.map if any(map(is_worth_a_thread, batches)) else map
        self.passes: dict[BlockSearch, Pass] = {}
        """Those of the latest iteration."""
        self.counts = np.zeros(2, int)
        """How many scenario problems were solved so far, and how many of those by HiGHS."""

    @property
    def own_blocks(self) -> list[BlockSearch]:
        """Those whose masters this rank solves."""
        return self.blocks[self.run.comm.rank :: self.run.comm.size]

    def soften(self, softening: Softening) -> None:
        """Begin again at the best plan, with the same cuts, in each block whose expected rows this changes."""
        self.softening = softening
        accuracy = self.tolerance / len(self.blocks) if math.isfinite(self.cost) else math.inf
        for n, (stages, old) in enumerate(zip(self._stages, self.blocks, strict=True)):
            own = old.allowances
            if (own.cap == softening.cap[own.rows]).all() and (
                own.margin == softening.margin[own.rows]
            ).all():
                continue
            start = Trial(old.best.plan, accuracy, old.cost) if old.cost < math.inf else old.proposal.trial
            self.blocks[n] = new = self._search(stages, old.parts, start, old.region.radius)
            new.master.take_over(old.master)

    def _search(
        self, stages: Stages, parts: list[PartScenarios], start: Trial | None, radius: float
    ) -> BlockSearch:
        allowances = Allowances.of(stages, self.group_count, self._limit, self.softening)
        master = Master(
            allowances.added_to(stages, self._floor), self.group_count, self._weigh, self.run.must_stop
        )
        return BlockSearch(master, parts, allowances, start, radius, self.run)

    @property
    def cost(self) -> float:
        """The expected cost of the best plan."""
        return total([block.cost for block in self.blocks])

    @property
    def bound(self) -> float:
        """A lower bound on the optimum."""
        return sum(block.proposal.bound for block in self.blocks)

    @property
    def tolerance(self) -> float:
        """The absolute gap that all blocks together may have."""
        costs = (block.cost if block.cost < math.inf else block.proposal.bound for block in self.blocks)
        known = sum(filter(math.isfinite, costs))
        return _GAP_SHARE * self.gap * max(1.0, abs(known))

    def open_blocks(self) -> list[BlockSearch]:
        """The blocks that need a pass. Those are skipped whose gaps together fit within the tolerance."""
        by_gap = sorted(self.blocks, key=lambda block: block.gap)
        gaps = np.cumsum([max(block.gap, 0) for block in by_gap])
        allowed = self.tolerance if math.isfinite(self.cost) else 0.0
        pairs = zip(by_gap, gaps, strict=True)
        return [block for block, gap in pairs if gap > allowed and block.proposal.trial]

    def solve_subproblems(self, blocks: Sequence[BlockSearch]) -> dict[BlockSearch, Pass]:
        """Evaluate each block's trial on all scenarios. A block is left out if the run had to stop first."""
        self.passes = self._evaluate({block: trial for block in blocks if (trial := block.proposal.trial)})
        return self.passes

    def round_plans(self) -> None:
        """Round and evaluate the fractional plans that promise a better incumbent."""
        due = [block for block in self.blocks if block.best.is_rounding_due or block.best.is_polish_due]
        if not due:
            return
        accuracy = self.tolerance / len(self.blocks)
        mine = {n: block.rounded_trial(accuracy) for n, block in enumerate(due) if block in self.own_blocks}
        everyone = {n: trial for share in self.run.comm.gather(mine) for n, trial in share.items()}
        passes = self._evaluate({due[n]: trial for n, trial in sorted(everyone.items()) if trial})
        is_stopped = any(self.run.comm.gather(self.run.must_stop()))
        for block in due:
            is_polish = not block.best.is_rounding_due
            if found := passes.get(block):
                block.update_incumbent(found)
                if block in self.own_blocks:
                    block.extend_master(found)
            if found or not is_stopped:  # else the rounding is left to the driver
                block.best.note_attempt(found.cost if found else math.inf, is_polish)

    def _evaluate(self, trials: dict[BlockSearch, Trial]) -> dict[BlockSearch, Pass]:
        """One pass over the scenarios of these blocks. Parts whose share of the plan is the same are skipped."""
        plain = {block: [part for part in block.parts if not len(part.rows)] for block in trials}
        todo = {
            part: trial for block, trial in trials.items() for part in plain[block] if not part.knows(trial)
        }
        jobs = [(job, trial) for part, trial in todo.items() for job in part.jobs]
        solutions = list(self._map(lambda pair: pair[0].solve(pair[1]), jobs))
        in_order = iter(solutions)
        for part, trial in todo.items():
            part.evaluate(trial, list(islice(in_order, len(part.jobs))))

        solved = sum(np.array([len(found.cost), found.highs_count]) for found in solutions if found)
        mine = [[part.evaluation for part in plain[block]] for block in trials]
        counts, shares = zip(*self.run.comm.gather((solved, mine)), strict=True)
        self.counts += sum(counts)
        passes = {}
        for (block, trial), *by_rank in zip(trials.items(), *shares, strict=True):
            if all(map(all, by_rank)):
                said = list(map(Evaluation.join, zip(*by_rank, strict=True)))
                if len(said) == len(block.parts):
                    passes[block] = Pass.of(block, trial, said)
                elif found := self._priced_pass(block, trial, dict(zip(plain[block], said, strict=True))):
                    passes[block] = found
        return passes

    def _priced_pass(
        self, block: BlockSearch, trial: Trial, plain: dict[PartScenarios, Evaluation]
    ) -> Pass | None:
        """The pass of a block with expected rows, given what its `plain` parts say."""
        priced = self._priced[self._stages[self.blocks.index(block)]]
        found = priced.evaluate(trial, block.allowances, list(plain.values()))
        self.counts += self.run.comm.sum(priced.counts)
        if found is None:
            return None
        said = plain | found.parts
        whole = Pass.of(block, trial._replace(plan=found.plan), [said[part] for part in block.parts])
        return whole._replace(density=found.density, proposed=None if trial.is_ray else trial.plan)

    def solve_masters(self, blocks: Sequence[BlockSearch]) -> None:
        """Give each block its next proposal, on all ranks."""
        total = self.tolerance
        each = self.tolerance / len(self.blocks)
        mine = [block for block in blocks if block in self.own_blocks]
        proposals = self._map(lambda block: (blocks.index(block), block.solve_master(each, total)), mine)
        for share in self.run.comm.gather(list(proposals)):
            for n, proposal in share:
                blocks[n].proposal = proposal

    def reason_to_stop(self) -> Stop | None:
        """A proof of infeasibility or unboundedness, a limit that any rank has reached, or the lack of any trial."""
        limits = self.run.comm.gather(self.run.must_stop())
        stops = [block.proposal.stop for block in self.blocks]
        if "infeasible" in stops:
            return "infeasible"
        if "unbounded" in stops and self.cost < math.inf:
            return "unbounded"
        can_go_on = any(block.proposal.trial and block.gap > 0 for block in self.blocks)
        return next(filter(None, limits), None if can_go_on else "residual_test")


def _most_groups(stages: Sequence[Stages]) -> float:
    """A group's allowance is a dense column of the master, so there should not be many more than the plan has."""
    widths = [len(part.columns) for block in stages for part in block.parts if part.rows]
    return max(_GROUPS_WITH_ALLOWANCES, *widths) if widths else math.inf


def _densities(risk: RiskMeasure, probability: Array, plan_cost: float, shares: Array) -> Array:
    """The factor by which `risk` multiplies each scenario's share of the expected second-stage cost."""
    return risk.checked_weights(plan_cost + shares / probability, probability) / probability
