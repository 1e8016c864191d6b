"""The `ph` backend: mpi-sppy's progressive hedging, with a Lagrangian bound and a priced plan."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.backend import Backend, Options, Step, option
from epistock.solvers.core.run import Run


@dataclass(frozen=True, kw_only=True)
class PhOptions(Options):
    bundle_size: int | None = option(
        None, "scenarios in one subproblem; by default a tenth of them, up to 20", 1
    )
    rho: float | None = option(
        None, "one constant rho; by default it follows the costs and adapts", 1e-12, 1e12
    )
    accelerate: bool = option(True, "reflect and anchor each step; false, with a rho, is the textbook method")
    subsolver: Literal["auto", "highs", "ipopt"] = option(
        "auto", "for nonlinear subproblems; auto takes Ipopt for the smooth (19) if it is installed"
    )
    verbose: bool = option(False, "show mpi-sppy's own messages, on stderr")


def _solve(problem: Problem, run: Run) -> Iterator[Step]:
    from epistock.model.two_stage.mpisppy_import import import_mpisppy
    from epistock.solvers.parallel.communicator import world

    with run.timing("build"):
        import_mpisppy(alone=world().size == 1)
        from epistock.solvers.ph.algorithm import steps

    return steps(problem, run)


BACKEND = Backend(
    "ph",
    _solve,
    "mpi-sppy's progressive hedging, with bundles, a Lagrangian bound and a priced plan",
    handles=frozenset(Feature),
    options=PhOptions,
    uses_mpi=True,
)
