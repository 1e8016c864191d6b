"""The `schur` backend: an interior-point method for problems whose second stage is a flow network."""

from collections.abc import Iterator

from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.backend import Backend, Step
from epistock.solvers.core.evaluation import network_obstacle
from epistock.solvers.core.run import Run


def _solve(problem: Problem, run: Run) -> Iterator[Step]:
    from epistock.solvers.schur.algorithm import solve

    return solve(problem, run)


BACKEND = Backend(
    "schur",
    _solve,
    "a compiled interior-point method with a Schur complement over the plan",
    handles=frozenset({Feature.NONLINEAR}),
    may_handle=frozenset({Feature.GENERAL}),
    obstacle=network_obstacle,
)
