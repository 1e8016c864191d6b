"""The `schur` backend: an interior-point method for problems whose second stage is a flow network."""

from epistock.model.two_stage.problem import Feature
from epistock.solvers.backend import Backend, ImportedLate
from epistock.solvers.core.evaluation import network_obstacle

BACKEND = Backend(
    "schur",
    ImportedLate("epistock.solvers.schur.algorithm"),
    "a compiled interior-point method with a Schur complement over the plan",
    handles=frozenset({Feature.NONLINEAR}),
    may_handle=frozenset({Feature.GENERAL}),
    obstacle=network_obstacle,
)
