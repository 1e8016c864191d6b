"""How the scenarios of a second stage are divided into batches, and whether the kernels or HiGHS get them."""

import math
from collections.abc import Sequence

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.network import SecondStage
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.core.batch import Batch
from epistock.solvers.core.evaluation import COLUMNS_PER_LP, suits_kernel
from epistock.solvers.core.run import Run, even_slices

_COLUMNS_ON_NETWORK = 250_000
"""The decisions of a batch of about this size stay in the cache."""
_LPS_PER_BATCH = 4
_LEAST_LANES = 24
_MOST_LANES = 128
"""The barrier method is fastest with between these many scenarios side by side."""

_NODES_PER_BATCH = 70_000
"""The trees of a batch of about this size stay in the cache."""
_LEAST_TREES = 100
"""Each batch starts from one seed tree, so fewer scenarios would lose more to cold starts than the cache gains."""
_NODES_WORTH_A_THREAD = _NODES_PER_BATCH / 5
"""With fewer, threads spend more time on waiting for the interpreter than the kernel saves."""
_BARRIER_LANES = 64
_LINEAR_SCENARIOS = 64
"""Enough to repay the loading of one LP into HiGHS."""
_CURVED_SCENARIOS = 8
"""These share one LP, which grows with their tangents."""


def batches_for_one_plan(
    problem: Problem, run: Run, stages: Sequence[SecondStage] = (), for_barrier: bool = False
) -> list[Batch]:
    """All scenarios of these stages, or of all, in consecutive batches that suit `Batch.decide`."""
    count = len(problem.probability)
    is_large = suits_kernel(problem)
    stages = stages or problem.second_stages
    batches = []
    for stage in stages:
        form = stage.block.form
        # A run that is out of time may not have loaded the kernels yet.
        kernels = run.subproblems.get(stage)
        on_network = is_large or (kernels is not None and (kernels.is_warm or not run.must_stop()))
        columns = _COLUMNS_ON_NETWORK if on_network else _LPS_PER_BATCH * COLUMNS_PER_LP
        size = columns / max(1, form.recourse_size)
        if for_barrier or (on_network and form.convex):
            size = np.clip(size, _LEAST_LANES, _MOST_LANES)
        shares = even_slices(count, max(math.ceil(count / size), math.ceil(run.workers / len(stages))))
        batches += [Batch(problem, stage, scenarios, on_network, run) for scenarios in shares]
    return batches


def batches_for_many_plans(
    problem: Problem, stage: SecondStage, scenarios: Array, may_use_kernels: bool, run: Run
) -> list[tuple[slice, Batch]]:
    """Some ascending `scenarios` of a stage in batches that suit `Batch.solve`, each with its place among them."""
    is_curved = bool(stage.block.form.convex)
    is_kinked = is_curved and Feature.KINKED in problem.features
    on_network = may_use_kernels and not is_kinked and stage.obstacle is None
    if not on_network:
        size: float = _CURVED_SCENARIOS if is_curved else _LINEAR_SCENARIOS
    else:
        size = _BARRIER_LANES if is_curved else max(_NODES_PER_BATCH / stage.network.node_count, _LEAST_TREES)
    count = max(math.ceil(len(scenarios) / size), math.ceil(run.workers / len(problem.second_stages)))
    return [
        (rows, Batch(problem, stage, _as_slice(scenarios[rows]), on_network, run))
        for rows in even_slices(len(scenarios), count)
    ]


def is_worth_a_thread(batch: Batch) -> bool:
    """Whether solving `batch` takes long enough to gain from running beside others."""
    if not batch.on_network or batch.stage.block.form.convex:
        return True
    return (
        len(batch.problem.probability[batch.scenarios]) * batch.stage.network.node_count
        > _NODES_WORTH_A_THREAD
    )


def expected_cost(
    problem: Problem, plan: Array, stages: Sequence[SecondStage], run: Run, gap: float
) -> float:
    """An estimate of the second-stage cost of some stages, which are networks, in this rank's scenarios."""

    def solve(batch: Batch) -> float:
        found = batch.kernels.solve(batch.state_of(plan), batch.scenarios, gap, run.must_return)
        return math.inf if found.status.any() else float(batch.form.probability @ found.cost)

    return sum(run.map(solve, batches_for_one_plan(problem, run, stages)))


def _as_slice(scenarios: Array) -> Array | slice:
    """Consecutive scenarios as a slice, which selects without copying."""
    is_consecutive = scenarios[-1] - scenarios[0] == len(scenarios) - 1
    return slice(scenarios[0], scenarios[-1] + 1) if is_consecutive else scenarios
