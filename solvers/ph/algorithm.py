"""The whole problem: split it into blocks and bundles, hedge each block, and report one step an iteration."""

import importlib.util
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import CannotSolveError, NotInstalledError
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.backend import Step
from epistock.solvers.core.blocks import assemble, common_blocks, gap_share
from epistock.solvers.core.run import Run
from epistock.solvers.ipopt import INSTALL
from epistock.solvers.ph.bundling import Bundles
from epistock.solvers.ph.hedging import Hedging

_LARGEST_BUNDLE, _FEWEST_BUNDLES = 20, 10


def steps(problem: Problem, run: Run) -> Iterator[Step]:
    """Step 1 is mpi-sppy's iteration 0. A block rests once its own gap is small enough."""
    with run.timing("build"):
        form = problem.form
        uses_ipopt = _uses_ipopt(problem, run)
        groups = _groups(len(form.probability), run)
        parts = [
            Hedging(block, Bundles(block.form, groups, run, uses_ipopt and bool(block.form.convex)))
            for block in common_blocks(form, run.comm)
        ]
    todo = parts
    while todo:
        for number, part in enumerate(todo, 1):
            run.activity = f"hedging block {number} of {len(todo)}"
            part.iterate()
            if part.stop == "infeasible":
                yield Step(stop="infeasible")
                return
        if any(part.stop == "unbounded" for part in parts):  # provided that every other block has a plan
            todo = [part for part in parts if part.stop != "unbounded" and part.cost == math.inf]
            if not todo or any(part.stop for part in todo):
                yield Step(stop=next((part.stop for part in todo if part.stop), "unbounded"))
                return
            yield Step()
            continue
        yield _step(form, parts, groups, run)
        share = gap_share(parts, run.gap)
        todo = [part for part in parts if part.stop is None and part.cost - part.bound > share]


def _groups(count: int, run: Run) -> list[Array]:
    """This rank's scenarios, in bundles. Larger ones need fewer iterations, but each takes longer."""
    size = run.options.bundle_size or min(_LARGEST_BUNDLE, max(1, run.comm.sum(count) // _FEWEST_BUNDLES))
    return np.split(np.arange(count), range(size, count, size))


def _uses_ipopt(problem: Problem, run: Run) -> bool:
    features = frozenset().union(*run.comm.gather(problem.features))
    beyond = features & {Feature.KINKED, Feature.INTEGER_PLAN, Feature.INTEGER_RECOURSE}
    is_installed = importlib.util.find_spec("cyipopt") is not None
    if run.options.subsolver != "ipopt":
        is_smoothed = any(term.mu for term in problem.form.convex)
        return run.options.subsolver == "auto" and is_smoothed and is_installed and not beyond
    if beyond or Feature.NONLINEAR not in features:
        lacking = " or ".join(sorted(beyond)) or "linear subproblems"
        raise CannotSolveError(f"In the solver 'ph', Ipopt does not take {lacking}. Leave subsolver out.")
    if not is_installed:
        raise NotInstalledError(f"The option subsolver=ipopt needs cyipopt, which is missing. {INSTALL}")
    return True


def _step(form: MatrixForm, parts: Sequence[Hedging], groups: Sequence[Array], run: Run) -> Step:
    for part in parts:
        if part.cost == math.inf and part.iterations:  # the driver prices this if the run ends here
            recourse = np.zeros(len(form.probability) * part.block.form.recourse_size)
            part.point = np.concatenate([part.latest.average, recourse])
    residuals = {
        "disagreement": math.hypot(*np.concatenate([part.spread for part in parts])),
        "movement": math.hypot(*np.concatenate([part.move for part in parts])),
    }
    step = assemble(form, parts, residuals)
    assert step.candidate is not None
    # In a bundle, a scenario far less likely than the rest may be left with a dear recourse.
    is_even = all(form.probability[group].min() > 1e-3 * form.probability[group].max() for group in groups)
    is_priced = all(run.comm.gather(is_even))
    candidate = replace(step.candidate, plan=run.comm.broadcast(step.candidate.plan), is_priced=is_priced)
    state = {"plan": candidate.plan, **(_state(form, parts, groups) if run.is_watched else {})}
    return replace(step, candidate=candidate, state=state)


def _state(form: MatrixForm, parts: Sequence[Hedging], groups: Sequence[Array]) -> dict[str, Any]:
    """The average and rho by first-stage variable. Plans and multipliers have a row for each bundle here."""
    average, rho = np.full((2, form.plan_size), np.nan)
    plans, multipliers = np.full((2, len(groups), form.plan_size), np.nan)
    for part in (part for part in parts if part.iterations):
        at = part.block.plan_columns
        average[at], rho[at] = part.latest.average, part.pace.rho
        plans[:, at], multipliers[:, at] = part.host.plans, part.latest.multipliers
    return {
        "average": average,
        "multipliers": multipliers,
        "plans": plans,
        "rho": rho,
        "bundles": list(groups),
    }
