"""The `phm` backend: the paper's progressive hedging method for the stochastic variational inequality (22)."""

from collections.abc import Iterator

from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.problem import Feature
from epistock.solvers.backend import Backend, Step
from epistock.solvers.core.run import Run
from epistock.solvers.phm.options import PhmOptions
from epistock.solvers.phm.paper_model import difference_from_paper


def _solve(problem: MedicalProblem, run: Run) -> Iterator[Step]:
    from epistock.solvers.phm.algorithm import Algorithm

    with run.timing("build"):
        algorithm = Algorithm(problem, run)
    return algorithm.steps()


BACKEND = Backend(
    "phm",
    _solve,
    "the paper's progressive hedging on the variational inequality, with compiled Newton steps",
    handles=frozenset({Feature.NONLINEAR}),
    options=PhmOptions,
    uses_mpi=True,
    obstacle=difference_from_paper,
)
