"""One convex program in Ipopt, through cyipopt: scaled, with exact sparse derivatives."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import cyipopt
import numpy as np

from epistock.model.arrays import Array
from epistock.model.program import Program
from epistock.solvers.backend import Stop
from epistock.solvers.lp import Lp, Outcome
from epistock.solvers.reduction import Reduction

_SHRINK = 10.0
"""The factor between one smoothing parameter and the next."""
_WIDE=0.1
_STAGE=1.0

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "max_iter": 500,
    "nlp_scaling_method": "none",
    "jac_c_constant": "yes",
    "jac_d_constant": "yes",
    "bound_relax_factor": 0.0,
    "fast_step_computation": "yes",
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}
_PUSHES = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"
_WARM_START = {"warm_start_init_point": "yes", **{f"warm_start_{name}": 1e-12 for name in _PUSHES}}


class Nlp:
    """`program` plus diagonal . v^2 / 2. With a diagonal, outcomes carry no bound."""

    def __init__(
        self, program: Program, diagonal: Array | None = None, must_stop: Callable[[], Stop | None] | None = None
    ) -> None:
        self.program, self.must_stop = program, must_stop or (lambda: None)
        self.diagonal = np.zeros_like(program.cost) if diagonal is None else diagonal
        self.iterations = 0
        self.reduced = Reduction(program)
        curved = np.concatenate([np.flatnonzero(self.diagonal), *(term.columns for term in program.convex)])
        *self._hessian_pattern, self._to_hessian = self.reduced.hessian_map(np.unique(curved))
        self._entries = self.reduced.matrix.tocoo()
        # Ipopt sees amounts in `unit` and costs in `money`, which makes typical values of both about 1.
        self.unit = _typical(program.row_lower, program.row_upper)
        self.money = self.unit * _typical(program.cost, *(term.weight for term in program.convex))
        self._stage = program
        self._last: dict[str, Any] | None = None
        self._barrier = 0.1

    def solve(self, start: Array | None = None, tolerance: float = 1e-9) -> Outcome:
        """The last of `stages`."""
        *_, outcome = self.stages(start, tolerance)
        return outcome

    def stages(self, start: Array | None = None, tolerance: float = 1e-9) -> Iterator[Outcome]:
        """Solve with ever less smoothing, each time from the solution before, down to the program's own.

        With a small mu the softplus is flat on both sides of a sharp bend, and Newton steps overshoot it.
        """
        mu, wide = max((term.mu for term in self.program.convex), default=0.0), self.unit * _WIDE
        count = round(math.log(wide / mu, _SHRINK)) if 0 < mu < wide and start is None else 0
        for stage in np.geomspace(wide, mu, count + 1)[:-1] if count else ():
            outcome = self._solve_stage(stage / mu, None, _STAGE * stage / self.unit)
            if outcome.stop != "residual_test":
                yield outcome
                if outcome.stop:
                    return
        yield self._solve_stage(1.0, start, tolerance)

    def polish(self, tolerance: float) -> Outcome:
        """Go on from the last solution to a tighter tolerance."""
        return self._solve_stage(1.0, None, tolerance)

    def _solve_stage(self, widening: float, start: Array | None, tolerance: float) -> Outcome:
        program, reduced = self.program, self.reduced
        self._stage = replace(program, convex=tuple(replace(t, mu=t.mu * widening) for t in program.convex))
        if (program.lower > program.upper).any():
            return Outcome("infeasible")
        if not len(reduced.kept):
            return self._outcome(np.zeros(0), np.zeros(0), None)
        sides = reduced.lower, reduced.upper, reduced.row_lower, reduced.row_upper
        ipopt = cyipopt.Problem(len(reduced.kept), len(reduced.rows), self, *(side / self.unit for side in sides))
        options = {**_OPTIONS, "mu_init": self._barrier, **({} if self._last is None else _WARM_START)}
        for name, value in {**options, "tol": float(tolerance), "compl_inf_tol": float(tolerance)}.items():
            ipopt.add_option(name, value)
        if self._last is None:
            guess = np.clip(0.0 if start is None else start[reduced.kept], reduced.lower, reduced.upper)
            _, found = ipopt.solve(guess / self.unit)
        else:
            _, found = ipopt.solve(*(self._last[name] for name in ("x", "mult_g", "mult_x_L", "mult_x_U")))
        self._last = found
        if found["status"] == 4:  # diverging
            return self._diagnose()
        return self._outcome(found["x"], found["mult_g"], self.must_stop())

    def _outcome(self, scaled: Array, multipliers: Array, stop: Stop | None) -> Outcome:
        program, point = self.program, self._point(scaled)
        duals = self.reduced.duals(-multipliers * self.money / self.unit, self._full_gradient(point))
        point = np.clip(point, program.lower, program.upper)
        bound = -math.inf if self.diagonal.any() else program.dual_bound(duals, point)
        if not program.is_feasible(point):
            return Outcome(stop, None, duals, math.inf, bound) if stop else self._diagnose()
        return Outcome(stop, point, duals, program.value(point) + self.diagonal @ point**2 / 2, bound)

    def _diagnose(self) -> Outcome:
        """Ipopt diverged or found no feasible point. That is a mere suspicion unless the linear part proves it."""
        return Outcome(Lp(replace(self.program, convex=())).solve().stop or "residual_test")

    def _point(self, scaled: Array) -> Array:
        return self.reduced.point(scaled * self.unit)

    def _full_gradient(self, point: Array) -> Array:
        gradient = self.program.cost + self.diagonal * point
        for term in self._stage.convex:
            gradient[term.columns] += term.derivatives(point).slope
        return gradient

    # The callbacks, under the names that cyipopt looks for.

    def objective(self, scaled: Array) -> float:
        point = self._point(scaled)
        return (self._stage.value(point) + self.diagonal @ point**2 / 2) / self.money

    def gradient(self, scaled: Array) -> Array:
        return self.reduced.expand.T @ self._full_gradient(self._point(scaled)) * (self.unit / self.money)

    def constraints(self, scaled: Array) -> Array:
        return self.reduced.matrix @ scaled

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._entries.row, self._entries.col

    def jacobian(self, scaled: Array) -> Array:
        return self._entries.data

    def hessianstructure(self) -> tuple[Array, ...]:
        return tuple(self._hessian_pattern)

    def hessian(self, scaled: Array, multipliers: Array, factor: float) -> Array:
        point, curvature = self._point(scaled), self.diagonal.copy()
        for term in self._stage.convex:
            curvature[term.columns] += term.derivatives(point).curvature
        return self._to_hessian @ curvature * (factor * self.unit**2 / self.money)

    def intermediate(self, mode: int, iteration: int, *measures: float) -> bool:
        self.iterations += iteration > 0
        self._barrier = measures[3]
        return self.must_stop() is None


def _typical(*arrays: Array) -> float:
    sizes = np.abs(np.concatenate(arrays))
    sizes = sizes[(sizes > 0) & (sizes < 1e11)]
    return float(np.median(sizes)) if len(sizes) else 1.0
