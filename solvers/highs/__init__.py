"""The `highs` backend, and the verified LP solver that the other backends use."""

from dataclasses import dataclass
from typing import Literal

from epistock.model.two_stage.problem import Feature
from epistock.solvers.backend import Backend, ImportedLate
from epistock.solvers.options import Options, option


@dataclass(frozen=True, kw_only=True)
class HighsOptions(Options):
    method: Literal["simplex", "ipm"] = option("simplex", "dual simplex, or interior point with crossover")
    split: bool = option(True, "solve independent blocks apart; false gives HiGHS one LP")


BACKEND = Backend(
    "highs",
    ImportedLate("epistock.solvers.highs.algorithm"),
    "the extensive form in HiGHS, with tangent cuts for nonlinear penalties",
    handles=frozenset(Feature),
    options=HighsOptions,
)
