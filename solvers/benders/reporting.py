"""What leaves the method: a step for the driver after each iteration, and the state in a checkpoint."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.problem import Problem
from epistock.model.two_stage.solution import RecourseTable
from epistock.solvers.backend import Candidate, Step, Stop
from epistock.solvers.benders.allowances import Softening
from epistock.solvers.benders.cuts import FEASIBILITY_CUT, Cuts
from epistock.solvers.benders.decomposition import Decomposition
from epistock.solvers.benders.stages import Stages
from epistock.solvers.benders.subproblems import Trial
from epistock.solvers.core.run import Run


def step(method: Decomposition, form: MatrixForm, stop: Stop | None) -> Step:
    """The best plan, the bound and the counts of the latest iteration."""
    if stop in ("infeasible", "unbounded"):
        return Step(stop=stop)
    candidate = _candidate(method, form, is_last=stop is not None)
    parts = [part for found in method.passes.values() for part in found.parts]
    counts = {
        "open_blocks": len(method.passes),
        "optimality_cuts": sum(int(np.isfinite(part.optimality_cuts.intercept).sum()) for part in parts),
        "feasibility_cuts": sum(len(part.feasibility_cuts.group) for part in parts),
        "subproblems": int(method.counts[0]),
        "highs_subproblems": int(method.counts[1]),
    }
    watched = _watched(method, candidate.plan) if method.run.is_watched else {}
    return Step(candidate, method.bound, counts, watched, stop)


def _candidate(method: Decomposition, form: MatrixForm, is_last: bool) -> Candidate:
    """The best plan with its cost, or else the best guess, which the driver rounds and evaluates."""
    plan = np.zeros(form.plan_size)
    is_evaluated = math.isfinite(method.cost)
    for block in method.blocks:
        columns = block.stages.columns
        trial = block.proposal.trial
        if is_last and block.best.is_rounding_due:
            own = block.best.fractional
            is_evaluated = False
        elif block.cost == math.inf and trial and not trial.is_ray:
            own = trial.plan
        else:
            own = block.best.plan
        plan[columns] = own[: len(columns)]  # any allowances follow
    if not is_evaluated:
        return Candidate(plan)
    tiles = [tile for block in method.blocks for tile in block.best.recourse]
    recourse = RecourseTable((len(form.probability), form.recourse_size), tiles)
    return Candidate(plan, method.cost, recourse, is_priced=not form.convex)


def _watched(method: Decomposition, plan: Array) -> dict[str, Any]:
    """The keys of `Step.state`, which docs/watching.md describes."""
    iterate = plan.copy()
    cuts = []
    for n, block in enumerate(method.blocks):
        if not (found := method.passes.get(block)):
            continue
        columns = block.stages.columns
        if not found.trial.is_ray:
            iterate[columns] = found.trial.plan[: len(columns)]
        for p, (part, said) in enumerate(zip(block.parts, found.parts, strict=True)):
            own = Cuts.join([said.optimality_cuts, said.feasibility_cuts])
            own = own.pick(np.isfinite(own.intercept))
            on_plan, on_allowances = np.split(own.slope, [len(part.columns)], axis=1)
            own = own._replace(slope=on_plan).widened(columns[part.columns], len(plan))
            for group, intercept, slope, prices in zip(*own, on_allowances, strict=True):
                kind = "feasibility" if group == FEASIBILITY_CUT else "optimality"
                place: dict[str, Any] = {"kind": kind, "block": n, "part": p, "group": int(group)}
                if len(part.rows):
                    place["multipliers"] = -prices.reshape(len(part.rows), -1).sum(axis=1)
                cuts.append({**place, "intercept": float(intercept), "slope": slope})
    return {"plan": plan, "iterate": iterate, "cuts": cuts}


def state(method: Decomposition) -> dict[str, Array]:
    """The cuts and the best plan, for a checkpoint. Bounds and costs are worked out anew from them."""
    if method.run.options.checkpoint is None:
        return {}
    mine = {"layout": _layout(method), "accuracy": np.array(method.tolerance / len(method.blocks) / 2)}
    mine["parts"] = np.array([len(block.parts) for block in method.blocks])
    if len(method.softening.cap):
        mine["caps"] = method.softening.cap
    for n, block in enumerate(method.blocks):
        if block in method.own_blocks:
            master = block.master
            size = len(block.best.plan)
            cuts = [master.feasibility_cuts, *(m.cuts.widened(m.columns, size) for m in master.models)]
            part = np.repeat(np.arange(-1, len(master.models)), [len(each.group) for each in cuts])
            plan = block.best.plan[: len(block.stages.columns)]
            own = {"plan": plan, "radius": block.region.radius, "part": part}
            own |= Cuts.join(cuts)._asdict()
            mine |= {f"{n}.{name}": np.asarray(value) for name, value in own.items()}
    return {name: value for share in method.run.comm.gather(mine) for name, value in share.items()}


def resume(problem: Problem, stages: Sequence[Stages], saved: dict[str, Array], run: Run) -> Decomposition:
    """The method as `state` saved it."""
    accuracy = float(saved["accuracy"])
    method = None
    starts = [Trial(saved.get(f"{n}.plan", np.zeros(0)), accuracy) for n in range(len(stages))]
    if [len(start.plan) for start in starts] == [len(block.columns) for block in stages]:
        counts = saved.get("parts", np.ones(len(stages)))  # in older files each block is one part
        stages = [block.merged() if n == 1 else block for block, n in zip(stages, counts, strict=True)]
        caps = saved.get("caps", np.zeros(0))
        softening = Softening(caps, np.zeros(len(caps)))
        method = Decomposition(problem, stages, problem.form.probability, starts, math.nan, run, softening)
    if method is None or not np.array_equal(saved["layout"], _layout(method)):
        raise InputError(
            f"The cuts in the checkpoint '{run.options.checkpoint}' are for other groups or blocks. Resume with "
            "the options preset, cuts, groups and split that it was saved with, or give checkpoint another path."
        )
    for n, block in enumerate(method.blocks):
        master = block.master
        cuts = Cuts(*(saved[f"{n}.{name}"] for name in Cuts._fields))
        block.region.radius = float(saved[f"{n}.radius"])
        master.feasibility_cuts = cuts.pick(cuts.group == FEASIBILITY_CUT)
        # The cuts of an older file's first block hold the objective's constant, which now needs a part.
        part = saved.get(f"{n}.part", np.where(bool(stages[0].parts) & (cuts.group >= 0), 0, -1))
        for p, model in enumerate(master.models):
            own = cuts.pick(part == p)
            model.add(own._replace(slope=own.slope[:, model.columns]), None)
    return method


def _layout(method: Decomposition) -> Array:
    """What the meaning of a cut depends on: the groups, and the columns of each block."""
    return np.concatenate([[method.group_count], *([-1, *block.stages.columns] for block in method.blocks)])
