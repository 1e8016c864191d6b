"""The `mpisppy` backend: mpi-sppy's own progressive hedging, on the Pyomo scenario models."""

from collections.abc import Iterator
from dataclasses import dataclass

from epistock.model.two_stage.mpisppy_import import import_mpisppy
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.backend import Backend, Step
from epistock.solvers.core.run import Run
from epistock.solvers.options import option
from epistock.solvers.parallel.communicator import launched_as
from epistock.solvers.ph import HedgingOptions


@dataclass(frozen=True, kw_only=True)
class MpisppyOptions(HedgingOptions):
    rho_setter: object = option(None, "in Python, a rho setter in mpi-sppy's convention")
    extensions: object = option(
        None, "mpi-sppy's extensions, as in coeff_rho,norm_rho_updater; in Python also classes"
    )
    ph_options: object = option(None, "entries for the options of mpi-sppy's PH, as a dict or as JSON")


def _solve(problem: Problem, run: Run) -> Iterator[Step]:
    with run.timing("build"):
        import_mpisppy(alone=launched_as()[1] == 1)
        from epistock.solvers.mpisppy.algorithm import solve

    return solve(problem, run)


BACKEND = Backend(
    "mpisppy",
    _solve,
    "mpi-sppy's own progressive hedging and Lagrangian bound",
    handles=frozenset(Feature) - {Feature.KINKED, Feature.RISK, Feature.EXPECTED_ROWS},
    options=MpisppyOptions,
    uses_mpi=True,
)
