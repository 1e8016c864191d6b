"""The extensive form of each block in Ipopt, solved to ever tighter tolerances until the gap closes.

Each solve begins at the solution before. With the option `continuation`, the first one begins with a smoother penalty
and sharpens it in stages. `Nlp` in nlp.py verifies each point, and works out a bound from Ipopt's multipliers.
"""

from collections.abc import Iterator

from epistock.model.two_stage.problem import Problem
from epistock.solvers.backend import Step
from epistock.solvers.core.blocks import BlockProgress, assemble, gap_share
from epistock.solvers.core.run import Run
from epistock.solvers.ipopt.nlp import Nlp

_LOOSEST_START = 1e-3
"""The first tolerance is the run's gap, but at most this."""
_TIGHTEST_START = 1e-10
"""The first tolerance is at least this, so that a gap of zero is approached in steps too."""
_ROUNDING = 3e-15
"""A tolerance below this is lost in rounding, so the solves end there."""


def solve(problem: Problem, run: Run) -> Iterator[Step]:
    """One step for each tolerance. Blocks take turns, since Ipopt's linear solver cannot run in two threads."""
    with run.timing("build"):
        parts = [BlockProgress(block) for block in problem.form.blocks()]
        programs = [Nlp(part.block.form.extensive(), run.must_stop) for part in parts]
    tolerance = min(_LOOSEST_START, max(run.gap, _TIGHTEST_START))
    share = 0.0
    continuation = run.options.continuation
    while tolerance > _ROUNDING:
        for number, (part, nlp) in enumerate(zip(parts, programs, strict=True), 1):
            run.activity = f"solving block {number} of {len(parts)}"
            if part.cost - part.bound > share and part.stop != "unbounded":
                outcome = nlp.solve(tolerance, continuation)
                part.record(outcome.point, outcome.cost, outcome.bound, outcome.stop)
        yield assemble(problem.form, parts, {"ipopt_iterations": sum(nlp.iterations for nlp in programs)})
        tolerance = tolerance / 30
        share = gap_share(parts, run.gap)
        continuation = False
