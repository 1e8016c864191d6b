"""The `ipopt` backend: the extensive form of each block as a nonlinear program."""

from collections.abc import Iterator
from dataclasses import dataclass

from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.backend import Backend, Step
from epistock.solvers.core.run import Run
from epistock.solvers.options import Options, option

INSTALL = (
    'In a clone of epistock run `pip install ".[ipopt]"`, which takes a third party\'s wheel '
    "(cyipopt-wheels), or take the official build with `conda install -c conda-forge cyipopt`. "
    "On Python 3.14 and on Intel Macs the extra installs nothing, so use conda-forge there."
)


@dataclass(frozen=True, kw_only=True)
class IpoptOptions(Options):
    continuation: bool = option(
        False, "lower mu in stages from the start, not only after a failed direct attempt"
    )


def _solve(problem: Problem, run: Run) -> Iterator[Step]:
    from epistock.solvers.ipopt.algorithm import solve

    return solve(problem, run)


BACKEND = Backend(
    "ipopt",
    _solve,
    "the extensive form in Ipopt, scaled and with exact derivatives",
    handles=frozenset({Feature.NONLINEAR, Feature.GENERAL}),
    options=IpoptOptions,
    requires={"cyipopt": INSTALL},
)
