"""The `highs` backend, and the verified LP solver that the other backends use."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.backend import Backend, Step
from epistock.solvers.core.run import Run
from epistock.solvers.options import Options, option


@dataclass(frozen=True, kw_only=True)
class HighsOptions(Options):
    method: Literal["simplex", "ipm"] = option("simplex", "dual simplex, or interior point with crossover")
    split: bool = option(True, "solve independent blocks apart; false gives HiGHS one LP")


def _solve(problem: Problem, run: Run) -> Iterator[Step]:
    from epistock.solvers.highs.algorithm import solve

    return solve(problem, run)


BACKEND = Backend(
    "highs",
    _solve,
    "the extensive form in HiGHS, with tangent cuts for nonlinear penalties",
    handles=frozenset(Feature),
    options=HighsOptions,
)
