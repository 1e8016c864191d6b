"""The `benders` backend: the L-shaped method of Van Slyke and Wets (1969), stabilised.

method.py       the loop: try plans, gather cuts from all ranks, solve the masters
block.py        one independent block's scenarios, and what a pass over them finds
subproblems.py  the scenario LPs in HiGHS
cuts.py         from multipliers to cuts that are valid
master.py       the cutting-plane model of the expected cost
planner.py      which plan to try next: the trust region, rays and integers
"""

from collections.abc import Iterator

from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.backend import Backend, Step
from epistock.solvers.benders.options import BendersOptions
from epistock.solvers.core.run import Run


def _solve(problem: Problem, run: Run) -> Iterator[Step]:
    from epistock.solvers.benders.algorithm import solve

    return solve(problem, run)


BACKEND = Backend(
    "benders",
    _solve,
    "the L-shaped method, with grouped cuts and a trust region",
    handles=frozenset(Feature) - {Feature.INTEGER_RECOURSE},
    options=BendersOptions,
    uses_mpi=True,
)
