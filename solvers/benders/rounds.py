"""Expected rows are met in rounds, each of which is the ordinary method on a softened problem.

Cuts approach a row from outside, so the plans that they suggest would all miss it by a little. A round therefore lowers
each limit by a margin, and lets it be exceeded at a price, the cap. Once the cap is above the row's multiplier, a plan
close to the softened optimum exceeds the lowered limit by less than the margin, and so meets the true one. The softened
optimum is at most cap x margin above the true one, which gives the bound. All rounds share their cuts.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import distinct
from epistock.model.two_stage.problem import MatrixProblem, Problem
from epistock.solvers.backend import Candidate, Step, Stop
from epistock.solvers.benders.allowances import Softening
from epistock.solvers.benders.block import BlockSearch
from epistock.solvers.benders.decomposition import Decomposition
from epistock.solvers.benders.stages import take_apart
from epistock.solvers.core.run import Run, relative_gap
from epistock.solvers.pricing.pools import NOISE, rows_of

_FIRST_GAP = 1e-2
"""A first round with a wide margin soon gives a plan that meets the rows, in case the run is stopped."""
_MARGIN_SHARE = 0.5
_METHOD_SHARE = 0.4
"""The margins and the method's own gap each take a share of the round's gap. The rest is the certificate's."""
_FIRST_CAP = 30.0
"""As a multiple of the highest price. A unit of stock that is rarely needed costs many times its price."""
_CAP_FACTOR = 3.0
"""A cap is this many times the multiplier. A higher one bends the cost so sharply that steps become short."""
_CAP_GROWTH = 10.0
_MOST_RAISES = 12
_TIGHTENING = 4.0
_SMALLEST_GAP = 1e-14
"""Double precision cannot close a smaller gap."""
_NO_MULTIPLIER = 1e-6
"""A multiplier is the interior-point method's zero if the row's whole size costs less than this share."""
_EXCESS_SCALE = 1e6
_PROVEN_EXCESS = 1e-4
"""In the search for any plan that meets the rows, a row's size costs the first, and the second is above all noise."""


class Rounds:
    """All methods are collective."""

    def __init__(
        self, problem: Problem, run: Run, l_shaped: Callable[[Decomposition], Iterator[Stop | None]]
    ) -> None:
        assert problem.form.expected
        self.problem = problem
        self.run = run
        self._l_shaped = l_shaped
        self.size = run.comm.sum(problem.probability @ problem.expected_sizes)
        self.softening = Softening(_first_caps(problem, run), np.zeros(len(self.size)))
        self.multipliers: Array | None = None
        self._gap = max(run.gap, _FIRST_GAP)
        self._cost: float | None = None
        """About that of the optimum, once anything is known."""
        self._best: dict[int, tuple[Array, float]] = {}
        """By block, the cheapest plan that meets its rows, and what it costs."""
        self._bound = -math.inf
        self._raises = 0
        self._tightening = 1.0
        self._may_be_infeasible = True

    def learn_from(self, method: Decomposition) -> Softening:
        """Fit the caps to the multipliers of a solved sample or round."""
        if math.isfinite(method.cost):
            self._cost = method.cost - sum(_charge(block) for block in method.blocks)
            self.multipliers = multipliers = self._multipliers(method)
            cap = self.softening.cap
            if multipliers is not None:
                fitted = np.where(multipliers > cap / _CAP_GROWTH**3, _CAP_FACTOR * multipliers, cap)
                cap = np.maximum(fitted, cap) if self._raises else fitted
            self.softening = Softening(cap, 0 * cap)
        return self.softening

    def begin(self, method: Decomposition, cap: Array) -> None:
        """Start a round, with margins that fit its gap."""
        allowed = 0.0 if self._cost is None else _MARGIN_SHARE * self._gap * max(1.0, abs(self._cost))
        self.softening = Softening(cap, allowed / len(cap) / cap)
        method.soften(self.softening)
        method.gap = _METHOD_SHARE * self._gap / self._tightening

    def report(self, method: Decomposition, step: Step) -> Step:
        """The step of the softened problem in terms of the true one."""
        if step.stop in ("infeasible", "unbounded"):
            return step if step.stop == "infeasible" else Step(stop="residual_test")
        for n, block in enumerate(method.blocks):
            for plan, cost in block.take_whole_plans():
                cost -= block.allowances.cap @ plan[block.allowances.excess]
                if (
                    not self._beyond_margin(block, plan).any()
                    and cost < self._best.get(n, (plan, math.inf))[1]
                ):
                    self._best[n] = plan[: len(block.stages.columns)], cost
        cap, margin = self.softening
        self._bound = max(self._bound, step.lower_bound - cap @ (margin + NOISE * self.size))
        candidate = step.candidate and Candidate(step.candidate.plan)
        if candidate:
            for n, (plan, _) in self._best.items():
                candidate.plan[method.blocks[n].stages.columns] = plan
            if len(self._best) == len(method.blocks):
                candidate = replace(candidate, cost=sum(cost for _, cost in self._best.values()))
            if relative_gap(candidate.cost, self._bound) <= self.run.gap:
                self.multipliers = self._multipliers(method)
        stop = None if step.stop == "residual_test" else step.stop  # that only ends the round
        return replace(
            step, candidate=candidate, lower_bound=self._bound, stop=stop, multipliers=self.multipliers
        )

    def advance(self, method: Decomposition, is_stalled: bool) -> Stop | None:
        """If the round is over, aim lower or begin the next. Returns why neither is of any use."""
        while is_stalled or not method.open_blocks():
            beyond = np.zeros(len(self.size))
            for block in method.blocks:
                beyond[block.allowances.rows] = self._beyond_margin(block, block.best.plan)
            cap = self.softening.cap
            can_tighten = not is_stalled and method.gap > _SMALLEST_GAP
            # An excess that costs more than the method's error is there because it pays.
            pays = cap * beyond > (2 * method.tolerance if can_tighten else 0)
            if not math.isfinite(method.cost):
                return "residual_test"
            if pays.any():
                if stop := self._raise_caps(method, pays):
                    return stop
            elif self._cost is None or (self._gap > self.run.gap and not beyond.any()):
                self._gap = self._gap if self._cost is None and beyond.any() else self.run.gap
                self._tightening = 1.0
                self.learn_from(method)
            elif can_tighten:
                self._tightening *= _TIGHTENING
                method.gap /= _TIGHTENING
                continue
            else:
                return "residual_test"
            self.begin(method, self.softening.cap)
            break
        return None

    def _raise_caps(self, method: Decomposition, pays: Array) -> Stop | None:
        self._raises += 1
        if self._raises > _MOST_RAISES:
            return "residual_test"
        if self._raises > 1 and self._may_be_infeasible and len(self._best) < len(method.blocks):
            self._may_be_infeasible = False
            if self._is_infeasible():
                return "infeasible"
        self._cost = method.cost - sum(_charge(block) for block in method.blocks)
        self.softening = self.softening._replace(cap=self.softening.cap * np.where(pays, _CAP_GROWTH, 1))
        return None

    def _is_infeasible(self) -> bool:
        """Whether the method proves that some excess remains when nothing else costs anything."""
        run = self.run
        form = self.problem.form
        free = replace(form.priced(np.zeros(form.recourse_size), 0.0), convex=(), expected=form.expected)
        problem = MatrixProblem(self.problem.name, free, self.problem.scenario_names)
        stages = take_apart(problem, run.comm, run.options.split)
        softening = Softening(_EXCESS_SCALE / self.size, np.zeros(len(self.size)))
        prices = dict(run.prices)
        method = Decomposition(problem, stages, form.probability, [None] * len(stages), 1.0, run, softening)
        method.gap = _PROVEN_EXCESS
        least = _PROVEN_EXCESS * len(self.size)
        for stop in self._l_shaped(method):
            if stop or method.bound > least or method.cost <= least or not method.open_blocks():
                break
        run.prices = prices
        return method.bound > least

    def _beyond_margin(self, block: BlockSearch, plan: Array) -> Array:
        """By how much a plan of a block exceeds the true limit of each of its rows, if by more than noise."""
        allowances = block.allowances
        excess = plan[allowances.excess] - allowances.margin
        return np.where(excess > NOISE * self.size[allowances.rows], excess, 0.0)

    def _multipliers(self, method: Decomposition) -> Array | None:
        """Those of the rows in the masters, with binary variables held and other integers relaxed."""
        mine = np.zeros(len(self.size))
        for block in method.own_blocks:
            if len(block.allowances.rows):
                mine[block.allowances.rows] = -block.marginal_costs()[block.allowances.excess]
        found = self.run.comm.sum(mine)
        if np.isnan(found).any():
            return self.multipliers
        is_noise = found * self.size < _NO_MULTIPLIER * max(1.0, abs(method.cost))
        return np.where(is_noise, 0.0, found)


def _charge(block: BlockSearch) -> float:
    """What the best plan of a block pays for its excesses."""
    return float(block.allowances.cap @ block.best.plan[block.allowances.excess])


def _first_caps(problem: Problem, run: Run) -> Array:
    """A guess for each row, from the costs in the stages that it is about."""
    expected = problem.form.expected
    assert expected
    highest = np.zeros(len(expected))
    for stage in problem.second_stages:
        rows = rows_of(problem, stage)
        form = stage.block.form
        price = np.abs(distinct(form.cost)[:, ~form.integer]).max(initial=0)
        highest[rows] = np.maximum(highest[rows], price)
    highest = np.max(run.comm.gather(highest), axis=0)
    return np.asarray(_FIRST_CAP * np.where(highest > 0, highest, 1) / np.abs(expected.usage).max(axis=1))
