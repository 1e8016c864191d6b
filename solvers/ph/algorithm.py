"""Progressive hedging (Rockafellar and Wets, 1991) on each independent block, with bundles of scenarios.

A bundle is a few scenarios that are solved as one subproblem. Each proposes its own plan x. The multipliers W and the
proximal term, whose weight is rho, bring those plans to their average xbar. `Bounds` keeps what the iterates prove.
"""

import math
import sys
from collections.abc import Iterator, Sequence

import numpy as np

from epistock.model.errors import CannotSolveError, NotInstalledError
from epistock.model.two_stage.matrix_form import Block, MatrixForm
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.backend import Step
from epistock.solvers.core.blocks import common_blocks, gap_share
from epistock.solvers.core.run import Run
from epistock.solvers.ipopt import BACKEND as IPOPT, INSTALL
from epistock.solvers.ph.acceleration import Acceleration, HedgingIterate
from epistock.solvers.ph.bounds import Bounds, step_of
from epistock.solvers.ph.bundles import Bundles


class Hedging(Bounds):
    """The iterates of one block. `plans` and multipliers have a row for each of this rank's bundles."""

    acceleration: Acceleration

    def __init__(self, block: Block, bundles: Bundles) -> None:
        super().__init__(block, bundles)
        self.plans = np.tile(bundles.origin, (len(bundles.mine), 1))
        self.start = self.latest = HedgingIterate(bundles.origin, np.zeros_like(self.plans))
        self.spread, self.move = np.zeros((2, block.form.plan_size))
        """The bundles' standard deviation around the average, and the average's last step."""

    def iterate(self) -> None:
        """One iteration. This is collective."""
        bundles = self.bundles
        start = self.start
        is_first = self.iterations == 0

        # 1. Solve each bundle for its own plan: min cost + W . x + rho/2 |x - xbar|^2. The first time, the cost alone.
        proximal = None if is_first else self.acceleration.proximal(start.average)
        outcomes = bundles.map(lambda bundle, w: bundle.hedge(w, proximal), start.multipliers)
        # A bundle that is unbounded by itself proves nothing: the others may hold the plan back.
        if (stop := bundles.stop_among(outcomes)) not in (None, "unbounded", "residual_test"):
            self.stop = stop
            return
        self.iterations += 1
        pairs = zip(self.plans, outcomes, strict=True)
        self.plans = np.array([old if new.point is None else new.point[: len(old)] for old, new in pairs])

        # 2. Average the plans. Only a plan that is the same in every scenario can be carried out.
        average = bundles.mean(self.plans)
        self.spread = np.sqrt(bundles.mean((self.plans - average) ** 2))
        if is_first:
            self.acceleration = Acceleration(bundles, average, self.spread)
            self.bound = float(bundles.mean([outcome.bound for outcome in outcomes]))
            self.evaluate(self.plans, self.acceleration.proximal(average))
            self.acceleration.limit_rho(self.cost - self.bound, self.spread)
        else:
            self.move = average - start.average

        # 3. Update the multipliers of nonanticipativity. They keep an expectation of zero.
        multipliers = start.multipliers + self.acceleration.rho * (self.plans - average)

        # 4. The textbook goes on from here. Acceleration picks a better start, and adapts rho.
        self.latest = HedgingIterate(average, multipliers)
        self.start = self.acceleration.next_start(start, self.latest, self.spread)

        # 5. The average gives an upper bound, and the multipliers a lower one. Only some iterations renew them.
        if self.is_due:
            if not is_first:
                self.evaluate(self.plans, self.acceleration.proximal(average))
                self.raise_bound(multipliers)
            self.check_termination(self.plans - average, self.move)


def solve(problem: Problem, run: Run) -> Iterator[Step]:
    """One step for each iteration. A block is skipped once its own gap is small enough."""
    with run.timing("build"):
        form = problem.form
        uses_ipopt = _uses_ipopt(problem, run)
        parts = [Hedging(each, Bundles(each.form, run, uses_ipopt)) for each in common_blocks(form, run.comm)]
    todo = parts
    while todo:
        for number, part in enumerate(todo, 1):
            run.activity = f"hedging block {number} of {len(todo)}"
            if part.iterations or not part.settle_if_trivial():
                part.iterate()
            if run.options.verbose and run.comm.rank == 0:
                where = f"Block {parts.index(part) + 1}, iteration {part.iterations}"
                print(f"{where}: {part.bound:,.8g} to {part.cost:,.8g}", file=sys.stderr)
            if part.stop == "infeasible":
                break
        yield _step(form, parts)
        share = gap_share(parts, run.gap)
        todo = [part for part in parts if part.stop is None and part.cost - part.bound > share]


def _uses_ipopt(problem: Problem, run: Run) -> bool:
    features = frozenset().union(*run.comm.gather(problem.features))
    beyond = features & {Feature.KINKED, Feature.INTEGER_PLAN, Feature.INTEGER_RECOURSE}
    if run.options.subsolver != "ipopt":
        is_smoothed = any(term.mu for term in problem.form.convex)
        return run.options.subsolver == "auto" and is_smoothed and IPOPT.is_installed and not beyond
    if beyond or Feature.NONLINEAR not in features:
        lacking = " or ".join(sorted(beyond)) or "linear subproblems"
        raise CannotSolveError(f"In the solver 'ph', Ipopt does not take {lacking}. Leave subsolver out.")
    if not IPOPT.is_installed:
        raise NotInstalledError(f"The option subsolver=ipopt needs cyipopt, which is missing. {INSTALL}")
    return True


def _step(form: MatrixForm, parts: Sequence[Hedging]) -> Step:
    residuals = {
        "disagreement": math.hypot(*np.concatenate([part.spread for part in parts])),
        "movement": math.hypot(*np.concatenate([part.move for part in parts])),
    }
    groups = [bundle.scenarios for bundle in parts[0].bundles.mine]
    average, rho = np.full((2, form.plan_size), np.nan)
    plans, multipliers = np.full((2, len(groups), form.plan_size), np.nan)
    for part in (part for part in parts if part.iterations):
        at = part.block.plan_columns
        average[at] = part.latest.average
        rho[at] = part.acceleration.rho
        plans[:, at] = part.plans
        multipliers[:, at] = part.latest.multipliers
    state = {"average": average, "multipliers": multipliers, "plans": plans, "rho": rho, "bundles": groups}
    return step_of(form, parts, residuals, **state)
