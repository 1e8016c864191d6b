"""The L-shaped method on all blocks at once. Every rank prices its own scenarios, and solves some of the masters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import Block, MatrixForm
from epistock.model.two_stage.program import Program
from epistock.solvers.backend import Stop
from epistock.solvers.benders.block import Batch, Findings, Trial
from epistock.solvers.benders.master import Master
from epistock.solvers.benders.trust_region import Advice, Planner
from epistock.solvers.core.run import Run

_LINEAR_BATCH, _CURVED_BATCH = 64, 8
_FEASIBILITY_CUTS = 20
"""The most that one pass adds to a master."""


@dataclass(frozen=True, eq=False)
class Stages:
    """A block, taken apart."""

    block: Block
    first: Program
    second: MatrixForm


@dataclass(eq=False)
class Track:
    """How far one block has got. It is the same on all ranks, but for the batches, recourse and planner."""

    first: Program
    batches: list[Batch]
    planner: Planner | None
    """Only on the rank that owns this block's master."""
    plan: Array
    """The best plan, or the start until one is known to be feasible."""
    advice: Advice
    cost: float = math.inf
    recourse: list[Array] = field(default_factory=list)
    tried: Trial | None = None
    findings: Findings | None = None
    """Of the latest pass, if this block took part."""

    @property
    def gap(self) -> float:
        """The absolute gap, or 0 once the block is known to be unbounded."""
        return 0.0 if self.advice.stop == "unbounded" else self.cost - self.advice.bound


class Decomposition:
    """All methods are collective."""

    def __init__(
        self,
        stages: Sequence[Stages],
        weights: Array,
        starts: Sequence[Array | None],
        radius: float,
        run: Run,
    ) -> None:
        """`weights` take the place of the probabilities of this rank's scenarios. Zero leaves one out."""
        self.run, comm = run, run.comm
        used = np.flatnonzero(weights)
        counts = comm.gather(len(used))
        self.group_count = run.options.group_count(sum(counts))
        groups = (sum(counts[: comm.rank]) + np.arange(len(used))) * self.group_count // sum(counts)
        self.tolerance = math.inf
        """The absolute error that each block may have."""
        self.subproblems = 0
        self._count = sum(counts)
        self.tracks = []
        for n, (stage, start) in enumerate(zip(stages, starts, strict=True)):
            first, second = stage.first, replace(stage.second, probability=weights)
            size = _CURVED_BATCH if second.convex else _LINEAR_BATCH
            pieces = max(math.ceil(len(used) / size), math.ceil(run.workers / len(stages)))
            parts = [part for part in np.array_split(np.arange(len(used)), pieces) if len(part)]
            batches = [Batch(second.select(used[part]), groups[part]) for part in parts]
            planner = None
            if n % comm.size == comm.rank:
                master = Master(first, self.group_count, run.must_stop)
                planner = Planner(master, start, radius, run.options.trust_region)
            plan = np.clip(np.zeros(len(first.cost)) if start is None else start, first.lower, first.upper)
            advice = Advice(Trial(plan) if start is not None and first.is_feasible(plan) else None)
            self.tracks.append(Track(first, batches, planner, plan, advice))
        self._consult([track for track in self.tracks if track.advice.trial is None])

    @property
    def cost(self) -> float:
        """The expected cost of the best plan."""
        costs = [track.cost for track in self.tracks]
        return math.inf if math.inf in costs else sum(costs)

    @property
    def bound(self) -> float:
        """A lower bound on the optimum."""
        return sum(track.advice.bound for track in self.tracks)

    @property
    def verdict(self) -> Stop | None:
        """Infeasible or unbounded, once that is proved."""
        stops = [track.advice.stop for track in self.tracks]
        if "infeasible" in stops:
            return "infeasible"
        return "unbounded" if "unbounded" in stops and self.cost < math.inf else None

    def unfinished(self, gap: float) -> list[Track]:
        """The blocks that need a pass. Those rest whose errors together leave room in the relative `gap`."""
        room = 0.8 * gap * max(1.0, abs(self.cost)) if math.isfinite(self.cost) else 0.0
        by_gap = sorted(self.tracks, key=lambda track: track.gap)
        errors = np.cumsum([max(track.gap, 0) for track in by_gap])
        return [
            track for track, error in zip(by_gap, errors, strict=True) if error > room and track.advice.trial
        ]

    def iterate(self, tracks: Sequence[Track], gap: float) -> Stop | None:
        """One pass over the scenarios for `tracks`, then their masters. Returns why it broke off, if it did."""
        run = self.run
        most = min(self.group_count, _FEASIBILITY_CUTS)
        trials = [track.advice.trial for track in tracks if track.advice.trial]
        jobs = [
            (batch, trial) for track, trial in zip(tracks, trials, strict=True) for batch in track.batches
        ]
        answers = iter(run.map(lambda job: job[0].examine(job[1], run.must_stop), jobs))
        mine, recourses = [], []
        for track, trial in zip(tracks, trials, strict=True):
            done = list(filter(None, [next(answers) for _ in track.batches]))
            is_whole = len(done) == len(track.batches)
            mine.append(Findings.join([findings for findings, _ in done], trial, most) if is_whole else None)
            recourses.append([recourse for _, recourse in done])
        shares, stops = zip(*run.comm.gather((mine, run.must_stop())), strict=True)

        for track in self.tracks:
            track.findings = None
        for track, trial, recourse, *parts in zip(tracks, trials, recourses, *shares, strict=True):
            if None in parts:
                continue
            track.tried, track.findings = trial, Findings.join(parts, trial, most)
            self.subproblems += self._count
            cost = track.first.cost @ trial.plan + track.findings.cost
            if cost < track.cost and not trial.is_ray and track.first.is_feasible(trial.plan):
                track.plan, track.cost, track.recourse = trial.plan, float(cost), recourse
        known = [track.cost for track in self.tracks if math.isfinite(track.cost)]
        self.tolerance = gap * max(1.0, abs(sum(known))) / len(self.tracks)
        self._consult([track for track in tracks if track.findings])
        return next(filter(None, [*stops, *run.comm.gather(run.must_stop())]), None)

    def _consult(self, tracks: Sequence[Track]) -> None:
        def consult(track: Track) -> Advice | None:
            if track.planner is None:
                return None
            if track.tried and track.findings:
                track.planner.learn(track.tried, track.findings)
            return track.planner.advise(track.cost, self.tolerance)

        for track, *advices in zip(tracks, *self.run.comm.gather(self.run.map(consult, tracks)), strict=True):
            track.advice = next(filter(None, advices))
