"""Starting from the plan and the cuts of a smaller sample.

A cut bounds the cost of one group of scenarios. It stays valid if the group stays together, once it is scaled to
their smaller probability. So the earlier groups are kept, and the new scenarios form groups of their own.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.benders.allowances import Softening
from epistock.solvers.benders.cuts import Cuts
from epistock.solvers.benders.decomposition import Decomposition
from epistock.solvers.benders.stages import Stages
from epistock.solvers.benders.subproblems import Trial
from epistock.solvers.core.run import Run
from epistock.solvers.core.warm_start import WarmStart


class KeptCuts(NamedTuple):
    """The cuts of this rank's masters."""

    parts: list[list[list[int]]]
    """The plan's variables in each part of each block."""
    groups: Array
    """The group of each scenario, over all ranks."""
    feasibility: list[Cuts]
    optimality: list[list[Cuts]]


def keep_cuts(method: Decomposition, start: WarmStart) -> None:
    """Leave the method's cuts for the next solve."""
    masters = [block.master for block in method.blocks]
    start.cuts = KeptCuts(
        _parts([block.stages for block in method.blocks]),
        method.groups,
        [master.feasibility_cuts for master in masters],
        [[model.cuts for model in master.models] for master in masters],
    )


def warmed(
    problem: Problem,
    stages: Sequence[Stages],
    start: WarmStart,
    radius: float,
    softening: Softening,
    run: Run,
) -> Decomposition:
    """The method at the plan of `start`, with its cuts if they fit. This is collective."""
    assert start.plan is not None
    trials = [Trial(start.plan[block.columns]) for block in stages]
    probability = problem.form.probability
    kept: KeptCuts | None = start.cuts
    if not all(run.comm.gather(_fits(kept, stages, run))) or kept is None:
        return Decomposition(problem, stages, probability, trials, radius, run, softening)

    count = run.comm.sum(len(probability))
    added = count - len(kept.groups)
    is_averse = Feature.RISK in problem.features
    new_groups = added if is_averse else math.ceil(run.options.group_count(count) * added / count)
    groups = np.append(kept.groups, kept.groups[-1] + 1 + np.arange(added) * new_groups // max(added, 1))
    method = Decomposition(problem, stages, probability, trials, radius, run, groups=groups)
    scale = len(kept.groups) / count
    for block, feasibility, optimality in zip(method.blocks, kept.feasibility, kept.optimality, strict=True):
        block.master.feasibility_cuts = feasibility
        for model, cuts in zip(block.master.models, optimality, strict=True):
            model.add(Cuts(cuts.group, scale * cuts.intercept, scale * cuts.slope), None)
    return method


def _fits(kept: KeptCuts | None, stages: Sequence[Stages], run: Run) -> bool:
    if kept is None or run.options.checkpoint:  # a checkpoint knows its groups by their number alone
        return False
    # Such a part is measured from the mean cost of the plan, which differs between samples.
    has_plan_cost = any(part.plan_cost is not None for block in stages for part in block.parts)
    return kept.parts == _parts(stages) and not has_plan_cost


def _parts(stages: Sequence[Stages]) -> list[list[list[int]]]:
    return [[block.columns[part.columns].tolist() for part in block.parts] for block in stages]
