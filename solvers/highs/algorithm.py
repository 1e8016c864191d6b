"""The extensive form (or deterministic equivalent): all scenarios in one LP, for each independent block.

`Lp` in lp.py solves it and verifies the answer. It replaces a nonlinear penalty by tangents, and hands a program with
integers to mip.py. So a linear problem mostly ends after one step, and any other is refined until its gap closes.
"""

import math
from collections.abc import Iterator
from concurrent.futures import as_completed
from dataclasses import replace
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import Block, MatrixForm
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.backend import Step
from epistock.solvers.core.blocks import BlockProgress, assemble, gap_share
from epistock.solvers.core.evaluation import network_obstacle
from epistock.solvers.core.run import Run
from epistock.solvers.highs.lp import Lp, Outcome
from epistock.solvers.highs.multipliers import multipliers_of
from epistock.solvers.highs.risk_averse import solve_with_risk
from epistock.solvers.highs.session import DEVEX


class _Block(BlockProgress):
    """A block and its LP, which is kept only while it is being refined."""

    def __init__(self, block: Block, run: Run, choices: dict[str, Any]) -> None:
        super().__init__(block)
        self.run = run
        self.choices = choices
        self.lp: Lp | None = None
        self.last: Outcome | None = None
        self.multipliers: dict[str, float] = {}
        """Those of its expected rows, by name."""

    def improve(self, tolerance: float) -> None:
        """Solve for the first time, or again with more tangents or tighter tolerances."""
        run = self.run
        form = self.block.form
        if stop := run.must_stop():
            self.stop = stop
            return
        if self.lp is None:
            threads = 1 if run.options.split else run.workers
            self.lp = Lp(form.extensive(), run.must_stop, threads=threads, **self.choices)
        if self.last is not None and not self.lp.refine(self.last, tolerance):
            self.stop = "residual_test"
            return
        self.last = outcome = self.lp.solve()
        self.record(outcome.point, outcome.cost, outcome.bound, outcome.stop)
        if rows := form.expected:
            found = multipliers_of(self.lp, outcome, slice(-len(rows), None))
            self.multipliers |= {} if found is None else dict(zip(rows.names, found, strict=True))
        if not form.convex and not self.lp.is_strict:  # rarely needed again, and large
            self.lp = None


def solve(problem: Problem, run: Run) -> Iterator[Step]:
    """Solve every block, then refine those whose gaps are too wide."""
    if problem.risk and Feature.RISK in problem.features:
        choices = _choices(problem, problem.form, run)
        yield from solve_with_risk(problem.form, problem.risk, run, threads=run.workers, **choices)
        return
    with run.timing("build"):
        form = problem.form
        blocks = form.blocks() if run.options.split else [form.whole()]
        parts = [_Block(block, run, _choices(problem, block.form, run)) for block in blocks]
    # The largest first, so that no worker is left with a long one at the end.
    todo = sorted(parts, key=lambda part: -len(part.block.form.entry_rows))
    tolerance = math.inf
    while todo:
        running = [run.pool.submit(part.improve, tolerance) for part in todo]
        for finished, future in enumerate(as_completed(running), 1):
            future.result()
            run.activity = f"solving, {finished} of {len(todo)} blocks done"
        yield replace(assemble(form, parts), multipliers=_multipliers(form, parts))
        tolerance = gap_share(parts, run.gap)
        todo = [part for part in todo if part.stop is None and part.cost - part.bound > tolerance]


def _multipliers(form: MatrixForm, parts: list[_Block]) -> Array | None:
    known = {name: value for part in parts for name, value in part.multipliers.items()}
    is_whole = form.expected and len(known) == len(form.expected)
    return np.array([known[name] for name in form.expected.names]) if form.expected and is_whole else None


def _choices(problem: Problem, form: MatrixForm, run: Run) -> dict[str, Any]:
    """The options of HiGHS for `form`, which is the problem or one of its blocks."""
    if form.integer.any():
        return {"mip_rel_gap": run.gap / 2}
    if run.options.method == "ipm":
        return {"solver": "ipx"}
    # Presolve gains nothing on a network.
    # One scenario is quick either way, and reference values of the EEV rest on the optimum that the defaults choose.
    is_tuned = len(form.cost) > 1 and not network_obstacle(problem)
    return {"solver": "simplex", **({"presolve": "off", **DEVEX} if is_tuned else {})}
