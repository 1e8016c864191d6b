"""The `schur` backend: an interior-point method that uses the medical model's structure."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.problem import Feature
from epistock.solvers.backend import Backend, Step
from epistock.solvers.core.run import Run
from epistock.solvers.parallel.prefetch import chain_ahead

_FEW_CELLS = 5000
"""With so few hospital-days in all scenarios, the time goes to Python, which threads cannot share."""


def _solve(problem: MedicalProblem, run: Run) -> Iterator[Step]:
    from epistock.solvers.network.interior import InteriorPoint
    from epistock.solvers.network.ledger import Ledger
    from epistock.solvers.network.supply import Supply

    def iterations(supply: Supply, gap: float) -> Iterator[tuple[Any, ...]]:
        method = InteriorPoint(supply)
        for found in method.converge(max(gap, 1e-13)):
            yield supply.index, found, method.products, method.storage

    names = problem.instance.supplies
    # Threads that share one supply meet five times an iteration. With a supply each, they never wait.
    side_by_side = 1 < run.workers <= len(names) / 2 and problem.scenarios.patients.size > _FEW_CELLS
    with run.timing("build"):
        supplies = [Supply(problem, j, run, threads=1 if side_by_side else None) for j in range(len(names))]
    ledger = Ledger(problem)
    # The first round goes past the gap: two more iterations clear the plan of amounts such as 399.7 and 0.3.
    # The second is for when the supplies' costs cancel.
    for gap in (run.gap / 50, run.gap / 5000):
        each = [iterations(supply, gap) for supply in supplies]
        for j, found, products, plan in chain_ahead(each, run.pool) if side_by_side else chain(*each):
            run.activity = f"solving for {names[j]}"
            if found is not None:
                ledger.record(j, found)
            residuals = {"supply": j, "complementarity": products}
            step = Step(ledger.candidate(), ledger.bounds.sum(), residuals, {"plan": plan})
            if not run.must_stop():
                yield step
        # After a stop each supply ends within one iteration. Waiting for them all gives a whole plan and a bound.
        if run.must_stop():
            yield step


BACKEND = Backend(
    "schur",
    _solve,
    "a compiled interior-point method with a Schur complement over the plan",
    handles=frozenset({Feature.NONLINEAR}),
)
