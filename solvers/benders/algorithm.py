"""The L-shaped method (Birge and Louveaux, section 5.1), with groups of cuts and a trust region."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.problem import Problem
from epistock.solvers.backend import Step, Stop
from epistock.solvers.benders import reporting
from epistock.solvers.benders.decomposition import Decomposition
from epistock.solvers.benders.stages import Stages, take_apart
from epistock.solvers.benders.subproblems import Trial
from epistock.solvers.core.checkpoint import Checkpoint
from epistock.solvers.core.run import Run
from epistock.solvers.highs.lp import Lp

_WIDE_RADIUS, _NARROW_RADIUS = 0.1, 0.01
"""The trust region's first radius, around the plan for one scenario and around that for a sample."""
_SAMPLE_GROWTH, _SMALLEST_SAMPLE, _MOST_SAMPLE_PASSES, _SAMPLE_GAP = 10, 10, 50, 1e-6


def l_shaped(method: Decomposition) -> Iterator[Stop | None]:
    """Iterate on every block whose gap is open. After each iteration, yield why the method must stop, or None."""
    method.solve_masters([block for block in method.blocks if not block.proposal.trial])
    while True:
        # 1. Solve every scenario's subproblem at the trial plan. Its expected cost is an upper bound.
        evaluations = method.solve_subproblems(method.open_blocks())

        for block, found in evaluations.items():
            block.update_incumbent(found)
            if block in method.own_blocks:
                # 2. Add feasibility cuts for infeasible scenarios, and optimality cuts for groups of the others.
                block.add_cuts(found)
                # 3. Compare the actual with the predicted reduction, and move or resize the trust region.
                if not found.trial.is_ray:
                    block.region.update(found.trial.plan, found.cost, found.trial.predicted_reduction)

        # 4. Solve the master problem. It gives the next trial plan and a lower bound.
        method.solve_masters(list(evaluations))

        # 5. The caller ends the loop once the bounds are close enough.
        yield method.reason_to_stop()


def solve(problem: Problem, run: Run) -> Iterator[Step]:
    """Start or resume the method, and report each iteration to the driver."""
    checkpoint = Checkpoint(problem, run, "benders")
    saved = checkpoint.load()
    with run.timing("build"):
        form = problem.form
        stages = take_apart(form, run)
    if any(run.comm.gather((form.lower > form.upper).any() or (form.row_lower > form.row_upper).any())):
        yield Step(stop="infeasible")
        return
    method = (
        reporting.resume(stages, form.probability, saved, run)
        if saved
        else _start(stages, form.probability, run)
    )
    with suppress(GeneratorExit):
        for stop in l_shaped(method):
            if checkpoint.due():
                checkpoint.save(reporting.state(method))
            yield reporting.step(method, form, stop)
            if stop:
                break
            while method.gap and not method.open_blocks():  # the certificate found a wider gap, so aim lower
                method.gap = method.gap / 10 if method.gap > 1e-16 else 0.0
    checkpoint.save(reporting.state(method))


def _start(stages: Sequence[Stages], probability: Array, run: Run) -> Decomposition:
    """Begin at the plan for one scenario, improved by the method itself on ever larger samples."""
    comm, choice, activity = run.comm, run.options.start, run.activity
    starts: list[Trial | None] = [None] * len(stages)
    if choice != "master":
        starts = comm.broadcast(
            run.map(lambda stage: _plan_for_one(stage, run), stages) if comm.rank == 0 else starts
        )
    shares = comm.gather(probability)
    offset, everyone = sum(map(len, shares[: comm.rank])), np.concatenate(shares)
    sizes = [len(everyone) // _SAMPLE_GROWTH**power for power in (3, 2, 1)] if choice == "sample" else []
    radius, subproblems = _WIDE_RADIUS, 0
    for size in (size for size in sizes if size >= _SMALLEST_SAMPLE):
        run.activity = f"finding a start on {size} scenarios"
        weights = _sample(everyone, size)[offset : offset + len(probability)]
        sample = Decomposition(stages, weights, starts, radius, run)
        sample.gap = max(run.gap, _SAMPLE_GAP)
        for stop in islice(l_shaped(sample), _MOST_SAMPLE_PASSES):
            if stop or not sample.open_blocks():
                break
        subproblems += sample.subproblems
        if math.isfinite(sample.cost):
            accuracy, radius = sample.tolerance / len(stages) / 2, _NARROW_RADIUS
            starts = [Trial(block.plan, accuracy=accuracy) for block in sample.blocks]
    run.activity = activity
    method = Decomposition(stages, probability, starts, radius, run)
    method.subproblems = subproblems
    return method


def _plan_for_one(stage: Stages, run: Run) -> Trial | None:
    """The best plan for the likeliest scenario, if there is one."""
    form = stage.block.form
    likeliest = replace(form.select(np.array([form.probability.argmax()])), probability=np.ones(1))
    point = Lp(likeliest.extensive(), run.must_stop).solve_to(1e-4).point
    return None if point is None else Trial(point[: form.plan_size])


def _sample(probability: Array, size: int) -> Array:
    """The weights of `size` draws, one from each equally likely stretch of the scenarios."""
    # The golden ratio keeps the draws from falling in step with scenarios that are listed in a pattern.
    draws = (np.arange(size) + np.arange(size) * 0.618034 % 1) / size
    drawn = np.searchsorted(np.cumsum(probability)[:-1], draws * probability.sum(), side="right")
    return np.bincount(drawn, minlength=len(probability)) / size
