"""The `ph` backend: progressive hedging with bundles, an adaptive rho and Halpern's acceleration."""

from dataclasses import dataclass
from typing import Literal

from epistock.model.two_stage.problem import Feature
from epistock.solvers.backend import Backend, ImportedLate
from epistock.solvers.options import Options, option


@dataclass(frozen=True, kw_only=True)
class HedgingOptions(Options):
    """The options that `ph` and `mpisppy` share."""

    bundle_size: int | None = option(
        None, "scenarios in one subproblem; by default a tenth of them, up to 20", 1
    )
    rho: float | None = option(
        None, "one constant rho; by default it follows the costs and adapts", 1e-12, 1e12
    )


@dataclass(frozen=True, kw_only=True)
class PhOptions(HedgingOptions):
    accelerate: bool = option(True, "reflect and anchor each step; false, with a rho, is the textbook method")
    subsolver: Literal["auto", "highs", "ipopt"] = option(
        "auto", "for nonlinear subproblems; auto takes Ipopt for the smooth (19) if it is installed"
    )
    verbose: bool = option(False, "print each block's bounds in every iteration, on stderr")


BACKEND = Backend(
    "ph",
    ImportedLate("epistock.solvers.ph.algorithm"),
    "accelerated progressive hedging, with bundles and a Lagrangian bound",
    handles=frozenset(Feature) - {Feature.RISK, Feature.EXPECTED_ROWS},
    options=PhOptions,
    uses_mpi=True,
)
