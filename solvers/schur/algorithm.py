"""Mehrotra's predictor-corrector method on the extensive form, with a Schur complement over the plan.

Each scenario's Newton system is a network's Laplacian, which the compiled kernel factorises. What is left
is one dense system, of the size of the plan. Independent blocks, such as supplies, are solved apart.

A block's scenarios are divided into shares, one for each thread, and each share has a `BarrierIterate`.
A plan node is a node that a first-stage variable supplies, such as a hospital's stock.
Its worth is what one more unit there would save.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from epistock.model.arrays import TINY, Array
from epistock.model.two_stage.matrix_form import Block
from epistock.model.two_stage.problem import Problem
from epistock.model.two_stage.program import Program
from epistock.solvers.backend import Step
from epistock.solvers.core.blocks import BlockProgress, assemble
from epistock.solvers.core.evaluation import subproblems_of
from epistock.solvers.core.run import Run, even_slices
from epistock.solvers.network.interior import MOST_ITERATIONS, TO_BOUNDARY, BarrierIterate, Flows, StepSizes
from epistock.solvers.parallel.prefetch import chain_ahead
from epistock.solvers.schur.first_stage import FirstStage

_COLUMNS_PER_THREAD = 20_000
"""With fewer columns in all scenarios, the time goes to Python, which threads cannot share."""
_LEAST_COST = 1e-3
"""The gap of a block that costs next to nothing is measured against this."""
_MOST_STALLS = 8
_MOST_CENTRING = 0.1
"""One scenario can cut the predictor short for all. Mehrotra's rule would then centre more than an LP needs."""
_LEAST_GAP = 1e-13
"""A smaller relative gap is lost in rounding."""


def solve(problem: Problem, run: Run) -> Iterator[Step]:
    """One step for each iteration of each block."""
    form = problem.form
    with run.timing("build"):
        parts = [BlockProgress(block) for block in form.blocks()]
        for part in problem.second_stages:  # so that the certificate uses the kernels too
            subproblems_of(problem, part, run)
    size = len(form.probability) * form.recourse_size // len(parts)
    # Threads that share one block meet five times an iteration. With a block each, they never wait.
    side_by_side = 1 < run.workers <= len(parts) / 2 and size > _COLUMNS_PER_THREAD
    threads = min(run.workers, max(1, size // _COLUMNS_PER_THREAD))
    # The blocks of a last, incomplete round are shared all the same, or some threads would have nothing to do.
    unshared = len(parts) - len(parts) % run.workers if side_by_side else 0

    def iterations(number: int, gap: float) -> Iterator[tuple[dict[str, float], Array]]:
        method = InteriorPoint(problem, parts[number].block, run, 1 if number < unshared else threads)
        for _ in method.converge(parts[number], max(gap, _LEAST_GAP)):
            yield {"supply": number, "complementarity": method.products}, method.first.plan

    # The first round goes past the gap: two more iterations clear the plan of amounts such as 399.7 and 0.3.
    # The second is for when the blocks' costs cancel.
    for gap in (run.gap / 50, run.gap / 5000):
        each = [iterations(number, gap) for number in range(len(parts))]
        for residuals, plan in chain_ahead(each, run.pool) if side_by_side else chain(*each):
            run.activity = f"solving block {residuals['supply'] + 1} of {len(parts)}"
            step = replace(assemble(form, parts, residuals), state={"plan": plan})
            if not run.must_stop():
                yield step
        # After a stop each block ends within one iteration. Waiting for them all gives a whole plan and a bound.
        if run.must_stop():
            yield step


class InteriorPoint:
    """The plan and all scenarios of one block."""

    def __init__(self, problem: Problem, block: Block, run: Run, threads: int) -> None:
        self.problem = problem
        self.form = block.form
        self.run = run
        self.map = run.map if threads > 1 else lambda function, items: list(map(function, items))
        inside = [each for each in problem.second_stages if each.block.is_within(block)]
        self.shares = [
            (each, at) for each in inside for at in even_slices(len(self.form.probability), threads)
        ]
        flows = self.map(lambda s: Flows(s[0].network, s[0].block.form.select(s[1])), self.shares)
        self.columns = [
            np.searchsorted(block.plan_columns, each.block.plan_columns)[each.network.plan_columns]
            for each, _ in self.shares
        ]
        """For each share, the block's first-stage column at each of its plan nodes."""
        self.block = block
        self.first = FirstStage(*self._first_stage(flows))
        is_free = np.isin(np.arange(self.form.plan_size), self.first.free)
        # An iterate leaves out the plan nodes that start at exactly zero. That suits fixed variables only.
        start = np.where(is_free & (self.first.plan == 0), TINY, self.first.plan)
        self.iterates = self.map(
            lambda n: BarrierIterate(flows[n], start[self.columns[n]]), range(len(flows))
        )
        self.arc_count = sum(it.lanes.probability.sum() * len(it.arcs) for it in self.iterates)
        self.first.centre(self.products / self.arc_count if self.arc_count else 1.0)

    @property
    def products(self) -> float:
        """The expected sum of every variable times its multiplier."""
        return self.first.products + sum(it.lanes.expected(it.products) for it in self.iterates)

    def step(self) -> None:
        """One iteration. All scenarios take the same step lengths, or they would drift from the plan."""
        is_curved = bool(self.form.convex)

        # Predictor: the Newton step towards a gap of zero.
        worth = self._begin_step(None)
        self.first.factorise(self._schur_complement())
        sizes = self._finish_step(*self.first.step(worth), is_corrector=False)
        primal, dual = sizes.lengths(1.0, is_curved)

        # Corrector: the step to a point of the central path, with the same factors.
        total = float(sizes.target(self.products, primal, dual, 1.0 if is_curved else _MOST_CENTRING))
        target = total / max(1.0, self.arc_count + len(self.first.slack))
        self.map(lambda it: it.damp_corrector(dual), self.iterates)
        worth = self._begin_step(target)
        sizes = self._finish_step(
            *self.first.step(worth, target, float(dual) if is_curved else 1.0), is_corrector=True
        )

        primal, dual = sizes.lengths(TO_BOUNDARY, is_curved)
        self.first.advance(primal, dual)
        self.map(lambda it: it.advance(primal, dual), self.iterates)

    def converge(self, best: BlockProgress, gap: float) -> Iterator[None]:
        """Iterate until the relative gap of `best` is at most `gap`, or stalls. Yields after each iteration."""
        scale = math.inf
        least = math.inf
        stalls = 0
        for iteration in range(MOST_ITERATIONS, 0, -1):
            with np.errstate(all="ignore"):  # if the problem has no solution, the iterates overflow
                self.step()
                products = self.products
                if not products > gap * scale:  # the cost is only needed near the end
                    scale = max(abs(self._estimated_cost()), _LEAST_COST)
                is_last = iteration == 1 or self.run.must_stop() is not None or not 0 < products < math.inf
                if is_checked := is_last or products <= gap * scale:
                    point, cost, bound = self._assess()
                    best.record(point, cost, bound)
            if np.isfinite(self.first.plan).all():
                best.plan = self.first.plan
            yield
            if is_checked:
                stalls = 0 if cost - bound < least / 2 or products > cost - bound else stalls + 1
                least = min(least, cost - bound)
                is_close = best.cost - best.bound <= gap * max(abs(best.bound), _LEAST_COST) < math.inf
                if is_last or is_close or stalls > _MOST_STALLS:
                    return

    def _estimated_cost(self) -> float:
        """The iterate's cost, with each nonlinear term taken as its slope times its flow."""
        flows = (np.einsum("bak,bak->bk", it.point.cost, it.point.flow) for it in self.iterates)
        second_stage = sum(it.lanes.expected(cost) for it, cost in zip(self.iterates, flows, strict=True))
        return float(self.first.program.cost @ self.first.plan + second_stage)

    def _first_stage(self, flows: list[Flows]) -> tuple[Program, Array]:
        """The first stage alone, and a typical size of each of its variables."""
        form = self.form
        size = self.form.plan_size
        program = form.first_stage()
        # A variable that costs money and only uses up limits need not supply more than could ever be used.
        useful = np.zeros(size)
        for each, columns in zip(flows, self.columns, strict=True):
            np.maximum.at(useful, columns, each.useful_plan())
        helps_a_row = (program.matrix > 0).T @ np.isfinite(program.row_lower) + (
            program.matrix < 0
        ).T @ np.isfinite(program.row_upper)
        can_cut = (program.cost >= 0) & (helps_a_row == 0) & np.isfinite(program.lower)
        upper = np.where(can_cut, np.minimum(program.upper, np.maximum(useful, program.lower)), program.upper)
        typical = max((float(np.abs(each.demand).mean()) for each in flows), default=0) or 1.0
        return replace(program, upper=upper), np.full(size, typical)

    def _begin_step(self, target: float | None) -> Array:
        """Begin the step in every scenario. Returns the expected worth of a unit more of each plan variable."""
        plan = self.first.plan
        worths = self.map(
            lambda n: self.iterates[n].begin_step(plan[self.columns[n]], target, wants_worth=True),
            range(len(self.shares)),
        )
        return sum(map(partial(np.bincount, minlength=len(plan)), self.columns, worths), np.zeros(len(plan)))

    def _schur_complement(self) -> Array:
        size = self.form.plan_size
        total = np.zeros(size * size)
        for it, columns, own in zip(
            self.iterates, self.columns, self.map(BarrierIterate.schur_complement, self.iterates), strict=True
        ):
            at = columns[it.entries]
            total += np.bincount((at[:, None] * size + at).ravel(), own.ravel(), size * size)
        return total.reshape(size, size)

    def _finish_step(self, plan_step: Array, own: StepSizes, is_corrector: bool) -> StepSizes:
        """Pass the plan's step on to every scenario. Returns the sizes of the whole step."""
        each = self.map(
            lambda n: self.iterates[n].finish_step(is_corrector, plan_step[self.columns[n]]),
            range(len(self.shares)),
        )
        # The first two sizes limit the step, so the largest counts. The other three are expected values.
        falls = (max([own[n], *(sizes[n].max() for sizes in each)]) for n in (0, 1))
        terms = (
            own[n]
            + sum(
                np.vdot(it.lanes.probability, sizes[n]) for it, sizes in zip(self.iterates, each, strict=True)
            )
            for n in (2, 3, 4)
        )
        return StepSizes(*falls, *terms)

    def _assess(self) -> tuple[Array, float, float]:
        """The iterate made feasible, its cost (inf if that fails), and the Lagrangian bound of its multipliers."""
        form = self.form
        program = self.first.program
        plan = self.problem.repair_plan(form, self.first.plan)
        recourse = np.empty((len(form.probability), form.recourse_size))

        def assess(n: int) -> tuple[Any, Any, Array]:
            it = self.iterates[n]
            stage, scenarios = self.shares[n]
            columns = self.columns[n]
            part = it.flows.form
            own = plan[np.searchsorted(self.block.plan_columns, stage.block.plan_columns)]
            found, is_feasible = self.problem.verify(part, own, it.recourse(self.first.plan[columns]))
            recourse[
                scenarios, np.searchsorted(self.block.recourse_columns, stage.block.recourse_columns)
            ] = found
            intercept, slope = it.flows.cuts(it.potentials())
            cost = part.probability @ part.objective(0 * own, found) if is_feasible.all() else math.inf
            return (
                cost,
                part.probability @ intercept,
                np.bincount(columns, part.probability @ slope, len(plan)),
            )

        cost = float(program.cost @ plan)
        intercept = 0.0
        slope = program.cost
        for share in self.map(assess, range(len(self.shares))):
            cost = cost + share[0]
            intercept = intercept + share[1]
            slope = slope + share[2]
        bound = intercept + replace(program, cost=slope).dual_bound(self.first.row_multipliers(), plan)
        return np.append(plan, recourse), cost if program.is_feasible(plan) else math.inf, bound
