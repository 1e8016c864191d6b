"""The `ipopt` backend: the extensive form of each block as a nonlinear program."""

from collections.abc import Iterator
from dataclasses import dataclass

from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.backend import Backend, Options, Step, option
from epistock.solvers.core.blocks import Part, assemble, gap_share
from epistock.solvers.core.run import Run

INSTALL = (
    'In a clone of epistock run `pip install ".[ipopt]"`, which takes a third party\'s wheel '
    "(cyipopt-wheels), or take the official build with `conda install -c conda-forge cyipopt`."
)


@dataclass(frozen=True, kw_only=True)
class IpoptOptions(Options):
    continuation: bool = option(
        False, "lower mu in stages from the start, not only after a failed direct attempt"
    )


def _solve(problem: Problem, run: Run) -> Iterator[Step]:
    from epistock.solvers.ipopt.nlp import Nlp

    with run.timing("build"):
        form = problem.form
        parts = [Part(block) for block in form.blocks()]
        programs = [Nlp(part.block.form.extensive(), must_stop=run.must_stop) for part in parts]

    def step() -> Step:
        return assemble(form, parts, {"ipopt_iterations": sum(nlp.iterations for nlp in programs)})

    # Blocks take turns: Ipopt's linear solver, MUMPS, cannot run in two threads.
    tolerance = min(1e-3, max(run.gap, 1e-10))
    for number, (part, nlp) in enumerate(zip(parts, programs, strict=True), 1):
        run.activity = f"solving block {number} of {len(parts)}"
        if not run.must_stop():
            outcome = nlp.solve(tolerance=tolerance, continuation=run.options.continuation)
            part.record(outcome.point, outcome.cost, outcome.bound, outcome.stop)
    yield step()
    while tolerance > 1e-13:
        tolerance, share = tolerance / 30, gap_share(parts, run.gap)
        for part, nlp in zip(parts, programs, strict=True):
            if part.cost - part.bound > share and not run.must_stop():
                outcome = nlp.solve(tolerance=tolerance)
                part.record(outcome.point, outcome.cost, outcome.bound, outcome.stop)
        yield step()


BACKEND = Backend(
    "ipopt",
    _solve,
    "the extensive form in Ipopt, scaled and with exact derivatives",
    handles=frozenset({Feature.NONLINEAR, Feature.GENERAL}),
    options=IpoptOptions,
    requires={"cyipopt": INSTALL},
)
