"""The subproblems of progressive hedging: bundles of scenarios, compiled once and solved many times."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.program import Program, recession
from epistock.solvers.backend import Stop
from epistock.solvers.core.run import Run
from epistock.solvers.highs.lp import DEVEX, Basis, Lp, Outcome

T = TypeVar("T")

_LARGEST_BUNDLE, _FEWEST_BUNDLES = 20, 10
"""Larger bundles need fewer iterations, but each takes longer."""

_BREAKS = np.concatenate([[0], np.geomspace(0.02, 30, 20), 30 * 4.0 ** np.arange(1, 6)])
"""Distances from the centre, in units of `radius`, at which the chords meet the parabola."""
_LEAST_GAP = 1e-10
"""A bundle's accuracy follows the run's gap down to this, so that a gap of zero does not ask the impossible."""
_STRICT_FEASIBILITY = 1e-12
"""The average creeps up on a boundary, beyond which it may be too cheap. So plans are held to the rows strictly."""
_LOOSEST_IPOPT = 1e-4
"""Ipopt solves a bundle at least to this tolerance, however wide the run's gap is."""
_TIGHTEST_IPOPT = 1e-11
"""Ipopt is asked for no tighter tolerance than this, even if the run's gap is zero."""
_STEEPEST_CHORD = 1e12
"""No chord of the proximal term has a higher cost than this in the scaled LP."""


@dataclass(frozen=True, eq=False)
class Proximal:
    """The sum of rho (x - centre)^2 / 2 over the first stage. x is expected within about `radius` of the centre."""

    centre: Array
    rho: Array
    radius: Array

    def value(self, plan: Array) -> float:
        """The term at `plan`."""
        return float(self.rho @ (plan - self.centre) ** 2 / 2)

    def add_chords(self, lp: Lp) -> None:
        """Add it to `lp` as x = centre + steps up - steps down, where each step costs its chord's slope.

        The QP solver of HiGHS stalls on these subproblems. Chords keep them LPs of one shape, so that the
        last basis stays a good start, and since they shrink with `radius` they limit no final accuracy.
        """
        breaks = np.outer(self.radius, _BREAKS)
        slopes = np.minimum(
            self.rho[:, None] * (breaks[:, 1:] + breaks[:, :-1]) / 2, _STEEPEST_CHORD / lp.scale
        )
        lengths = np.diff(breaks)
        lengths[:, -1] = np.inf  # so that the term never makes a subproblem infeasible
        links = np.repeat(lp.add_links(np.arange(len(breaks)), self.centre), slopes.shape[1])
        for sign in (1.0, -1.0):
            lp.add_segments(links, slopes.ravel(), lengths.ravel(), sign)


class Bundle:
    """The extensive form of some scenarios, given that one of them happens.

    Only bases are kept between solves: thousands of live HiGHS objects would take gigabytes.
    """

    def __init__(self, form: MatrixForm, scenarios: Array, run: Run, uses_ipopt: bool) -> None:
        self.scenarios = scenarios
        self.run = run
        self.uses_ipopt = uses_ipopt
        self.size = form.plan_size
        self.probability = float(form.probability[scenarios].sum())
        self.bases: dict[str, Basis] = {}
        """The last basis of each kind of solve."""
        self._whole = form

    @cached_property
    def program(self) -> Program:
        """The first stage, then each scenario's recourse."""
        form = self._whole.select(self.scenarios)
        return replace(form, probability=form.probability / self.probability).extensive()

    def tilted(self, multipliers: Array) -> Program:
        """The program with multipliers . x added to its cost."""
        return replace(self.program, cost=self.program.cost + self._padded(multipliers))

    def hedge(self, multipliers: Array, proximal: Proximal | None = None) -> Outcome:
        """Minimise cost + multipliers . x + the proximal term. Without that, this is a part of the Lagrangian."""
        program = self.tilted(multipliers)
        outcome = self._solve("hedge" if proximal else "relax", program, proximal)
        for widening in (1e4, 1e8):  # the last chord is straight, and a cost may fall faster than it rises
            if proximal and outcome.stop == "unbounded":
                outcome = self._solve("hedge", program, replace(proximal, radius=widening * proximal.radius))
        return outcome

    def evaluate(self, plan: Array, with_bound: bool) -> Outcome:
        """The cheapest recourse for `plan`. Without a bound that is faster, but rests on the word of HiGHS."""
        return self._solve("evaluate", _fixing(self.program, plan), with_bound=with_bound)

    def nearest(self, proximal: Proximal) -> Outcome:
        """The point closest to the centre at which the recourse is feasible."""
        return self._solve(None, self._with_only(np.zeros(self.size)), proximal)

    def lowest(self, direction: Array) -> Outcome:
        """Minimise direction . x over the plans at which the recourse is feasible."""
        return self._solve(None, self._with_only(direction))

    def slope_along(self, direction: Array) -> Outcome:
        """The cost of each further step along `direction`, far out. Infeasible if no plan can go on that way."""
        return self._solve(None, _fixing(recession(self.program), direction))

    def _padded(self, first_stage: Array) -> Array:
        return np.append(first_stage, np.zeros(len(self.program.cost) - self.size))

    def _with_only(self, plan_cost: Array) -> Program:
        return replace(self.program, cost=self._padded(plan_cost), constant=0.0, convex=())

    def _solve(
        self, kind: str | None, program: Program, proximal: Proximal | None = None, with_bound: bool = True
    ) -> Outcome:
        if stop := self.run.must_stop():
            return Outcome(stop)
        if self.uses_ipopt and program.convex:
            outcome = self.solve_by_ipopt(program, proximal)
            if outcome.stop != "residual_test":  # else Ipopt has failed, and tangents serve for this once
                return outcome
        is_integer = program.integer.any()
        accuracy = max(self.run.gap, _LEAST_GAP) * (0.9 if is_integer else 0.05)
        lp = Lp(program, self.run.must_stop, **({} if is_integer else DEVEX))
        lp.set_gap(accuracy)
        if kind not in ("hedge", "relax"):
            lp.tolerance = _STRICT_FEASIBILITY
        is_warm = kind is not None and not is_integer and not program.convex and len(program.cost) > 0
        if is_warm and kind not in self.bases and (basis := self.bases.get("relax") or self._guess_basis()):
            lp.start_from(basis)
        if proximal:
            proximal.add_chords(lp)
        if is_warm and kind in self.bases:
            lp.start_from(self.bases[kind])
        if proximal:  # with chords the bound says nothing about the solve, so only the tangents are refined
            outcome = lp.solve(with_bound=False)
            while not outcome.stop and lp.add_tangents_at(outcome, accuracy * max(1.0, abs(outcome.cost))):
                outcome = lp.solve(with_bound=False)
        else:
            outcome = lp.solve_to(accuracy) if with_bound or program.convex else lp.solve(with_bound=False)
        if kind and is_warm and not outcome.stop:
            self.bases[kind] = lp.basis()
        return outcome

    def _guess_basis(self) -> Basis | None:
        """The first scenario's optimal basis, repeated for the others."""
        count = len(self.scenarios)
        form = self._whole.select(self.scenarios)
        if count < 5:
            return None
        alone = form.select(np.array([0])).unweighted()
        lp = Lp(alone.extensive())
        if alone.is_plan_row.sum() != (shared := form.is_plan_row.sum()) or lp.solve(with_bound=False).stop:
            return None
        return lp.repeated_basis(self.size, shared, count)

    def solve_by_ipopt(self, program: Program, proximal: Proximal | None) -> Outcome:
        """Ipopt takes the proximal term as it is."""
        from epistock.solvers.ipopt.nlp import Nlp

        diagonal = None
        if proximal:
            diagonal = self._padded(proximal.rho)
            program = replace(program, cost=program.cost - self._padded(proximal.rho * proximal.centre))
        tolerance = min(_LOOSEST_IPOPT, max(self.run.gap / 5, _TIGHTEST_IPOPT))
        return Nlp(program, self.run.must_stop, diagonal).solve(tolerance)


class Bundles:
    """The bundles of one block. Each rank holds its own, and learns of the others through `mean` and `stop_among`."""

    def __init__(self, form: MatrixForm, run: Run, uses_ipopt: bool) -> None:
        self.form = form
        self.run = run
        self.uses_ipopt = uses_ipopt and bool(form.convex)
        count = len(form.probability)
        gather = run.comm.gather
        size = run.options.bundle_size or min(_LARGEST_BUNDLE, max(1, run.comm.sum(count) // _FEWEST_BUNDLES))
        groups = np.split(np.arange(count), range(size, count, size))
        self.mine = [Bundle(form, scenarios, run, self.uses_ipopt) for scenarios in groups]
        self.probability = np.array([bundle.probability for bundle in self.mine])
        self.is_even = all(gather(all(np.ptp(np.log10(form.probability[each])) < 3 for each in groups)))
        """If not, a scenario far less likely than the rest of its bundle may be left with a dear recourse."""
        lows, highs = zip(*gather(form.plan_bounds), strict=True)
        self.lower = np.max(lows, axis=0)
        self.upper = np.min(highs, axis=0)
        self.origin = np.clip(0.0, self.lower, self.upper)
        self.integer = np.any(gather(form.integer[: form.plan_size]), axis=0)

    def map(self, function: Callable[[Bundle, Any], T], items: Iterable[Any]) -> list[T]:
        """`function` of each of this rank's bundles and its item."""
        pairs = list(zip(self.mine, items, strict=True))
        leader = self.mine[0]
        if self.uses_ipopt:  # its linear solver cannot run in two threads
            return [function(*pair) for pair in pairs]
        done = []
        if not leader.bases and not (self.form.convex or self.form.integer.any()):
            done = [function(*pairs.pop(0))]  # scenarios are alike, so its basis suits the others
            for bundle in self.mine[1:]:
                if bundle.program.matrix.shape == leader.program.matrix.shape:
                    bundle.bases.update(leader.bases)
        return done + self.run.map(lambda pair: function(*pair), pairs)

    def mean(self, values: Any) -> Any:
        """The expectation of one value, or one row, for each bundle."""
        return self.run.comm.sum(self.probability @ np.asarray(values))

    def stop_among(self, outcomes: Sequence[Outcome]) -> Stop | None:
        """The gravest reason for which any bundle has no answer."""
        found = set().union(*self.run.comm.gather({outcome.stop for outcome in outcomes}))
        order: list[Stop] = ["infeasible", "interrupted", "time_limit", "residual_test", "unbounded"]
        return next((stop for stop in order if stop in found), None)


def _fixing(program: Program, plan: Array) -> Program:
    """`program` with its first stage at `plan`. Its own bounds still count: beyond them it is infeasible."""
    lower = program.lower.copy()
    upper = program.upper.copy()
    integer = program.integer.copy()
    at = slice(len(plan))
    lower[at] = np.maximum(lower[at], plan)
    upper[at] = np.minimum(upper[at], plan)
    integer[at] = False
    return replace(program, lower=lower, upper=upper, integer=integer)
