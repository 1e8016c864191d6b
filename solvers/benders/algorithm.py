"""A run of `benders`: find a start or resume, then report each iteration to the driver."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.problem import Problem
from epistock.solvers.backend import Candidate, Step, Stop
from epistock.solvers.benders.block import first_stage, second_stage
from epistock.solvers.benders.cuts import FEASIBILITY_CUT, Cuts
from epistock.solvers.benders.decomposition import Decomposition, Stages
from epistock.solvers.core.blocks import common_blocks
from epistock.solvers.core.checkpoint import Checkpoint
from epistock.solvers.core.run import Run, relative_gap
from epistock.solvers.highs.lp import Lp

_WIDE, _NARROW = 0.1, 0.01
"""The trust region's first radius, around the plan for one scenario and around that for a sample."""
_THINNING, _LEAST_SAMPLE, _SAMPLE_PASSES = 10, 10, 50


def solve(problem: Problem, run: Run) -> Iterator[Step]:
    """The steps of the method."""
    checkpoint = Checkpoint(problem, run, "benders")
    saved = checkpoint.load()
    with run.timing("build"):
        form = problem.form
        is_contradictory = (form.lower > form.upper).any() or (form.row_lower > form.row_upper).any()
        blocks = common_blocks(form, run.comm, run.options.split)
        firsts = [first_stage(block.form, run.comm) for block in blocks]
        stages = [
            Stages(b, first, second_stage(b.form, first)) for b, first in zip(blocks, firsts, strict=True)
        ]
    if any(run.comm.gather(is_contradictory)):
        yield Step(stop="infeasible")
        return
    method = _resumed(stages, form, saved, run) if saved else _started(stages, form.probability, run)

    gap = run.gap
    try:
        while True:
            tracks = method.unfinished(gap)
            stop = method.verdict or method.iterate(tracks, gap)
            stop = method.verdict or stop
            if not stop and not any(track.advice.trial and track.gap > 0 for track in method.tracks):
                stop = "residual_test"
            if checkpoint.due():
                checkpoint.save(_state(method, stages))
            yield _step(method, stages, form, stop)
            if stop:
                break
            while gap and not method.unfinished(gap):  # the certificate is not content, so aim lower
                gap = gap / 10 if gap > 1e-16 else 0.0
    except GeneratorExit:
        pass
    checkpoint.save(_state(method, stages))


def _started(stages: Sequence[Stages], probability: Array, run: Run) -> Decomposition:
    """Begin at the plan for one scenario, improved by the method itself on ever larger samples."""
    comm, choice = run.comm, run.options.start
    starts: list[Array | None] = [None] * len(stages)
    if choice != "master":
        starts = comm.broadcast([_plan_for_one(stage, run) for stage in stages] if comm.rank == 0 else starts)
    shares = comm.gather(probability)
    offset, everyone = sum(map(len, shares[: comm.rank])), np.concatenate(shares)
    sizes = [len(everyone) // _THINNING**power for power in (3, 2, 1)] if choice == "sample" else []
    radius, accuracy, subproblems, gap = _WIDE, math.inf, 0, max(run.gap, 1e-6)
    activity = run.activity
    for size in (size for size in sizes if size >= _LEAST_SAMPLE):
        run.activity = f"finding a start on {size} scenarios"
        weights = _sample(everyone, size)[offset : offset + len(probability)]
        sample = _aimed(Decomposition(stages, weights, starts, radius, run), accuracy)
        for _ in range(_SAMPLE_PASSES):
            tracks = sample.unfinished(gap)
            is_done = not tracks or sample.verdict or relative_gap(sample.cost, sample.bound) <= gap
            if is_done or sample.iterate(tracks, gap):
                break
        subproblems += sample.subproblems
        if math.isfinite(sample.cost):
            starts, radius, accuracy = [track.plan for track in sample.tracks], _NARROW, sample.tolerance / 2
    run.activity = activity
    method = _aimed(Decomposition(stages, probability, starts, radius, run), accuracy)
    method.subproblems = subproblems
    return method


def _aimed(method: Decomposition, accuracy: float) -> Decomposition:
    for track in method.tracks:
        if track.advice.trial:
            track.advice = replace(track.advice, trial=replace(track.advice.trial, accuracy=accuracy))
    return method


def _plan_for_one(stage: Stages, run: Run) -> Array | None:
    form = stage.block.form
    likeliest = replace(form.select(np.array([form.probability.argmax()])), probability=np.ones(1))
    point = Lp(likeliest.extensive(), run.must_stop).solve_to(1e-4).point
    return None if point is None else point[: form.plan_size]


def _sample(probability: Array, size: int) -> Array:
    """The weights of `size` draws, one from each equally likely stretch of the scenarios."""
    # The golden ratio keeps the draws from falling in step with scenarios that are listed in a pattern.
    draws = (np.arange(size) + np.arange(size) * 0.618034 % 1) / size
    drawn = np.searchsorted(np.cumsum(probability)[:-1], draws * probability.sum(), side="right")
    return np.bincount(drawn, minlength=len(probability)) / size


def _step(method: Decomposition, stages: Sequence[Stages], form: MatrixForm, stop: Stop | None) -> Step:
    if stop in ("infeasible", "unbounded"):
        return Step(stop=stop)
    plan, recourse = np.zeros(form.plan_size), None
    for stage, track in zip(stages, method.tracks, strict=True):
        plan[stage.block.plan_columns] = track.plan
    if math.isfinite(method.cost):
        recourse = np.empty((len(form.probability), form.recourse_size))
        for stage, track in zip(stages, method.tracks, strict=True):
            recourse[:, stage.block.recourse_columns] = np.concatenate(track.recourse)
    cost = math.inf if recourse is None else method.cost
    cuts = [track.findings.cuts for track in method.tracks if track.findings]
    barriers = sum(int((each.group == FEASIBILITY_CUT).sum()) for each in cuts)
    residuals = {
        "open_blocks": len(cuts),
        "optimality_cuts": sum(len(each.group) for each in cuts) - barriers,
        "feasibility_cuts": barriers,
        "subproblems": method.subproblems,
    }
    state = _watched(method, stages, plan) if method.run.is_watched else {}
    return Step(
        Candidate(plan, cost, recourse, is_priced=not form.convex), method.bound, residuals, state, stop
    )


def _watched(method: Decomposition, stages: Sequence[Stages], plan: Array) -> dict[str, Any]:
    """docs/benders.md describes these."""
    iterate, cuts = plan.copy(), []
    for n, (stage, track) in enumerate(zip(stages, method.tracks, strict=True)):
        if track.tried is None or track.findings is None:
            continue
        columns = stage.block.plan_columns
        if not track.tried.is_ray:
            iterate[columns] = track.tried.plan
        for group, intercept, own in zip(*track.findings.cuts, strict=True):
            slope = np.zeros(len(plan))
            slope[columns] = own
            kind = "feasibility" if group == FEASIBILITY_CUT else "optimality"
            cuts.append(
                {"kind": kind, "block": n, "group": int(group), "intercept": float(intercept), "slope": slope}
            )
    return {"plan": plan, "iterate": iterate, "cuts": cuts}


def _layout(method: Decomposition, stages: Sequence[Stages]) -> Array:
    """What the meaning of a cut depends on: the groups, and the columns of each block."""
    return np.concatenate([[method.group_count], *([-1, *stage.block.plan_columns] for stage in stages)])


def _state(method: Decomposition, stages: Sequence[Stages]) -> dict[str, Array]:
    """The cuts and the best plan. Bounds and costs are worked out anew from them."""
    if method.run.options.checkpoint is None:
        return {}
    mine = {"layout": _layout(method, stages), "accuracy": np.array(method.tolerance / 2)}
    for n, track in enumerate(method.tracks):
        if track.planner:
            own = {"plan": track.plan, "radius": track.planner.radius, **track.planner.master.cuts._asdict()}
            mine |= {f"{n}.{name}": np.asarray(value) for name, value in own.items()}
    return {name: value for share in method.run.comm.gather(mine) for name, value in share.items()}


def _resumed(stages: Sequence[Stages], form: MatrixForm, saved: dict[str, Array], run: Run) -> Decomposition:
    plans = [saved.get(f"{n}.plan", np.zeros(0)) for n in range(len(stages))]
    fits = [len(plan) for plan in plans] == [len(stage.first.cost) for stage in stages]
    method = Decomposition(stages, form.probability, plans, _WIDE, run) if fits else None
    if method is None or not np.array_equal(saved["layout"], _layout(method, stages)):
        raise InputError(
            f"The cuts in the checkpoint '{run.options.checkpoint}' are for other groups or blocks. Resume with "
            "the options preset, cuts, groups and split that it was saved with, or give checkpoint another path."
        )
    for n, track in enumerate(method.tracks):
        if track.planner:
            track.planner.master.add(Cuts(*(saved[f"{n}.{name}"] for name in Cuts._fields)))
            track.planner.radius = float(saved[f"{n}.radius"])
    return _aimed(method, float(saved["accuracy"]))
