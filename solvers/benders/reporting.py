"""What leaves the method: a step for the driver after each iteration, and the state in a checkpoint."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.solvers.backend import Candidate, Step, Stop
from epistock.solvers.benders.cuts import FEASIBILITY_CUT, Cuts
from epistock.solvers.benders.decomposition import Decomposition
from epistock.solvers.benders.stages import Stages
from epistock.solvers.benders.subproblems import Trial
from epistock.solvers.core.run import Run


def step(method: Decomposition, form: MatrixForm, stop: Stop | None) -> Step:
    """The best plan, the bound and the counts of the latest iteration."""
    if stop in ("infeasible", "unbounded"):
        return Step(stop=stop)
    plan, recourse = np.zeros(form.plan_size), None
    for stage, block in zip(method.stages, method.blocks, strict=True):
        plan[stage.block.plan_columns] = block.plan
    if math.isfinite(method.cost):
        recourse = np.empty((len(form.probability), form.recourse_size))
        for stage, block in zip(method.stages, method.blocks, strict=True):
            recourse[:, stage.block.recourse_columns] = np.concatenate(block.recourse)
    evaluations = method.evaluations.values()
    counts = {
        "open_blocks": len(evaluations),
        "optimality_cuts": sum(
            int(np.isfinite(found.optimality_cuts.intercept).sum()) for found in evaluations
        ),
        "feasibility_cuts": sum(len(found.feasibility_cuts.group) for found in evaluations),
        "subproblems": method.subproblems,
    }
    candidate = Candidate(plan, math.inf if recourse is None else method.cost, recourse, not form.convex)
    return Step(
        candidate, method.bound, counts, _watched(method, plan) if method.run.is_watched else {}, stop
    )


def _watched(method: Decomposition, plan: Array) -> dict[str, Any]:
    """The keys of `Step.state`, which docs/benders.md describes."""
    iterate, cuts = plan.copy(), []
    for n, (stage, block) in enumerate(zip(method.stages, method.blocks, strict=True)):
        if not (found := method.evaluations.get(block)):
            continue
        columns = stage.block.plan_columns
        if not found.trial.is_ray:
            iterate[columns] = found.trial.plan
        for group, intercept, own in zip(*found.cuts, strict=True):
            slope = np.zeros(len(plan))
            slope[columns] = own
            kind = "feasibility" if group == FEASIBILITY_CUT else "optimality"
            cuts.append(
                {"kind": kind, "block": n, "group": int(group), "intercept": float(intercept), "slope": slope}
            )
    return {"plan": plan, "iterate": iterate, "cuts": cuts}


def state(method: Decomposition) -> dict[str, Array]:
    """The cuts and the best plan, for a checkpoint. Bounds and costs are worked out anew from them."""
    if method.run.options.checkpoint is None:
        return {}
    mine = {"layout": _layout(method), "accuracy": np.array(method.tolerance / len(method.blocks) / 2)}
    for n, block in enumerate(method.blocks):
        if block in method.own_blocks:
            own = {"plan": block.plan, "radius": block.region.radius, **block.master.cuts._asdict()}
            mine |= {f"{n}.{name}": np.asarray(value) for name, value in own.items()}
    return {name: value for share in method.run.comm.gather(mine) for name, value in share.items()}


def resume(stages: Sequence[Stages], probability: Array, saved: dict[str, Array], run: Run) -> Decomposition:
    """The method as `state` saved it."""
    starts = [
        Trial(saved.get(f"{n}.plan", np.zeros(0)), accuracy=float(saved["accuracy"]))
        for n in range(len(stages))
    ]
    fits = [len(start.plan) for start in starts] == [len(stage.first.cost) for stage in stages]
    method = Decomposition(stages, probability, starts, math.nan, run) if fits else None
    if method is None or not np.array_equal(saved["layout"], _layout(method)):
        raise InputError(
            f"The cuts in the checkpoint '{run.options.checkpoint}' are for other groups or blocks. Resume with "
            "the options preset, cuts, groups and split that it was saved with, or give checkpoint another path."
        )
    for n, block in enumerate(method.blocks):
        block.master.add(Cuts(*(saved[f"{n}.{name}"] for name in Cuts._fields)))
        block.region.radius = float(saved[f"{n}.radius"])
    return method


def _layout(method: Decomposition) -> Array:
    """What the meaning of a cut depends on: the groups, and the columns of each block."""
    return np.concatenate(
        [[method.group_count], *([-1, *stage.block.plan_columns] for stage in method.stages)]
    )
