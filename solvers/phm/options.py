"""The options of `phm`, and the two presets that fill them in."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from epistock.solvers.backend import option
from epistock.solvers.core.checkpoint import CheckpointOptions

_SWITCHES = "scale", "adapt", "accelerate", "inexact"
_TUNED = {"r": 0.3, "r_recourse": 1e-6, "r_dual": 1e-6, "mu0": 0.0, **dict.fromkeys(_SWITCHES, True)}


@dataclass(frozen=True, kw_only=True)
class PhmOptions(CheckpointOptions):
    preset: Literal["tuned", "paper"] = option("tuned", "paper is Algorithm 1 as published, stopping on (34)")
    r: float | None = option(None, "the step size r on the plan x (tuned 0.3, paper 1)", 1e-12)
    r_recourse: float | None = option(None, "r on y, z and s (tuned 1e-6, paper the same as r)", 1e-12)
    r_dual: float | None = option(None, "r on the multipliers (tuned 1e-6, paper the same as r)", 1e-12)
    scale: bool | None = option(
        None, "measure each r in its supply's typical amounts and prices (tuned only)"
    )
    adapt: bool | None = option(None, "balance the residuals by changing r on the plan (tuned only)")
    accelerate: bool | None = option(None, "safeguarded Anderson acceleration (tuned only)")
    inexact: bool | None = option(None, "solve early subproblems loosely, along a central path (tuned only)")
    mu0: float | None = option(None, "the first smoothing parameter (tuned 0, paper 20)")
    mu_limit: float = option(0.7, "l_mu: the paper preset stops lowering mu here", 1e-12)
    gamma: float = option(0.001, "mu is lowered once the residual (34) is below gamma x mu", 1e-15)
    delta: float = option(0.5, "the factor by which mu is lowered", 1e-6, 0.999)

    def filled_in(self) -> Any:
        """These options, with the preset's value for each that was left at None."""
        r = self.r or 1.0
        paper = {"r": r, "r_recourse": r, "r_dual": r, "mu0": 20.0, **dict.fromkeys(_SWITCHES, False)}
        preset: dict[str, Any] = paper if self.preset == "paper" else _TUNED
        return replace(self, **{name: value for name, value in preset.items() if getattr(self, name) is None})
