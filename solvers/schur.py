"""The `schur` backend: an interior-point method that uses the medical model's structure."""

from collections.abc import Iterator

from epistock.model.medical import MedicalProblem
from epistock.model.problem import Feature
from epistock.solvers.backend import Backend, Step
from epistock.solvers.run import Run


def _solve(problem: MedicalProblem, run: Run) -> Iterator[Step]:
    from epistock.solvers.structured.interior import InteriorPoint
    from epistock.solvers.structured.ledger import Ledger
    from epistock.solvers.structured.supply import Supply

    ledger = Ledger(problem)
    # One supply at a time needs the least memory. The second round is for when the supplies' costs cancel.
    # The first goes past the gap: two more iterations clear the plan of amounts such as 399.7 and 0.3.
    for gap in (run.gap / 50, run.gap / 5000):
        for j, name in enumerate(problem.instance.supplies):
            with run.timing("build"):
                supply = Supply(problem, j, run)
                method = InteriorPoint(supply)
            run.activity = f"solving for {name}"
            for found in method.converge(max(gap, 1e-13)):
                if found is not None:
                    ledger.record(j, found)
                residuals = {"supply": j, "complementarity": method.products}
                yield Step(ledger.candidate(), ledger.bounds.sum(), residuals, {"plan": method.storage})


BACKEND = Backend(
    "schur",
    _solve,
    "a compiled interior-point method with a Schur complement over the plan",
    handles=frozenset({Feature.NONLINEAR}),
)
