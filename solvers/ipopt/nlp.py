"""One convex program in Ipopt, through cyipopt: scaled, with exact sparse derivatives."""

import math
from dataclasses import replace
from typing import Any

import cyipopt
import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.program import Program
from epistock.solvers.backend import Stop
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.highs.lp import Lp, Outcome
from epistock.solvers.highs.scaling import magnitudes
from epistock.solvers.ipopt.reformulation import Reformulation

_SHRINK = 10.0
"""The factor between one smoothing parameter and the next."""

_SOLVED = 0
_ACCEPTABLE = 1
_DIVERGING = 4
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "max_iter": 300,
    "nlp_scaling_method": "none",
    "jac_c_constant": "yes",
    "jac_d_constant": "yes",
    "bound_relax_factor": 0.0,
    "bound_push": 0.1,
    "bound_frac": 0.1,
    "slack_bound_push": 0.1,
    "barrier_tol_factor": 100.0,
    "fast_step_computation": "yes",
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}
_PUSHES = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"
_WARM_START = {"warm_start_init_point": "yes", **{f"warm_start_{name}": 1e-12 for name in _PUSHES}}


class Nlp:
    """`program` plus diagonal . v^2 / 2 on columns without a convex term. With one, outcomes carry no bound."""

    def __init__(self, program: Program, deadline: Deadline, diagonal: Array | None = None) -> None:
        self.program = program
        self.deadline = deadline
        self.diagonal = np.zeros_like(program.cost) if diagonal is None else diagonal
        self.iterations = 0
        self.inner = Reformulation(program, self.diagonal)
        self._entries = self.inner.matrix.tocoo()
        # Ipopt sees amounts in `unit` and costs in `money`, which makes typical values of both about 1.
        self.unit = _typical(program.row_lower, program.row_upper)
        self.money = self.unit * _typical(program.cost, *(term.weight for term in program.convex))
        self._warm: tuple[float, list[Array]] | None = None
        """The barrier parameter, and the primal and dual values, at which the last solve ended."""
        self._widening = 1.0
        self._barrier = 0.1
        self._converged = False

    def solve(self, tolerance: float, continuation: bool = False) -> Outcome:
        """Solve, or go on from the last solve to a tighter `tolerance`.

        With `continuation`, or if the direct attempt does not converge, the barrier parameter and mu are
        lowered in stages, each beginning at the solution before.
        """
        if not continuation:
            outcome = self._solve_stage(1.0, tolerance, "monotone" if self._warm else "adaptive")
            if self._converged or outcome.stop not in (None, "residual_test"):
                return outcome
        self._warm = None
        mu = max((term.mu for term in self.program.convex), default=0.0)
        stage = self.unit / _SHRINK
        while mu and stage > max(2 * mu, tolerance * self.unit):
            outcome = self._solve_stage(stage / mu, _SHRINK * stage / self.unit, "monotone")
            if outcome.stop not in (None, "residual_test"):
                return outcome
            stage /= _SHRINK
        return self._solve_stage(1.0, tolerance, "monotone")

    def _solve_stage(self, widening: float, tolerance: float, strategy: str) -> Outcome:
        program = self.program
        inner = self.inner
        self._widening = widening
        if stop := "infeasible" if (program.lower > program.upper).any() else self.deadline():
            return Outcome(stop)
        if not len(inner.kept):
            return self._outcome(np.zeros(0), np.zeros(0), None)
        sides = inner.lower, inner.upper, inner.row_lower, inner.row_upper
        ipopt = cyipopt.Problem(*inner.matrix.shape[::-1], self, *(side / self.unit for side in sides))
        options: dict[str, Any] = {
            **_OPTIONS,
            "mu_strategy": strategy,
            "mu_min": float(tolerance) / 1000,
            "tol": float(tolerance),
            "compl_inf_tol": float(tolerance),
        }
        values = [np.clip(0.0, inner.lower, inner.upper) / self.unit]
        if self._warm:
            options["mu_init"], values = self._warm
            options |= _WARM_START
        for name, value in options.items():
            ipopt.add_option(name, value)
        _, found = ipopt.solve(*values)
        self._warm = self._barrier, [found[name] for name in ("x", "mult_g", "mult_x_L", "mult_x_U")]
        self._converged = found["status"] in (_SOLVED, _ACCEPTABLE)
        if found["status"] == _DIVERGING:
            return self._diagnose()
        return self._outcome(found["x"], found["mult_g"], self.deadline())

    def _outcome(self, scaled: Array, multipliers: Array, stop: Stop | None) -> Outcome:
        program = self.program
        point = np.clip(self.inner.to_original(scaled * self.unit), program.lower, program.upper)
        duals = np.zeros(len(program.row_lower))
        duals[self.inner.rows] = -multipliers * self.money / self.unit
        bound = -math.inf if self.diagonal.any() else program.dual_bound(duals, point)
        if not program.is_feasible(point):
            return Outcome(stop, None, duals, math.inf, bound) if stop else self._diagnose()
        return Outcome(stop, point, duals, program.value(point) + self.diagonal @ point**2 / 2, bound)

    def _diagnose(self) -> Outcome:
        """Ipopt diverged or found no feasible point. Only the linear part can prove that there is no optimum."""
        return Outcome(Lp(replace(self.program, convex=()), self.deadline).solve().stop or "residual_test")

    # The callbacks, under the names that cyipopt looks for.

    def objective(self, scaled: Array) -> float:
        return self.inner.objective(scaled * self.unit, self._widening)[0] / self.money

    def gradient(self, scaled: Array) -> Array:
        return self.inner.objective(scaled * self.unit, self._widening)[1] * (self.unit / self.money)

    def hessian(self, scaled: Array, multipliers: Array, factor: float) -> Array:
        curvature = self.inner.objective(scaled * self.unit, self._widening)[2]
        return curvature * (factor * self.unit**2 / self.money)

    def hessianstructure(self) -> tuple[Array, Array]:
        return self.inner.hessian_pattern

    def constraints(self, scaled: Array) -> Array:
        return self.inner.matrix @ scaled

    def jacobian(self, scaled: Array) -> Array:
        return self._entries.data

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._entries.row, self._entries.col

    def intermediate(self, mode: int, iteration: int, *measures: float) -> bool:
        self.iterations += iteration > 0
        self._barrier = measures[3]
        return self.deadline() is None


def _typical(*arrays: Array) -> float:
    return float(np.median(magnitudes(*arrays, below=1e11)))
