"""The `schur` backend: an interior-point method that uses the medical model's structure."""

import math
from collections.abc import Iterator

import numpy as np

from epistock.model.deliveries import Deliveries
from epistock.model.medical import MedicalProblem
from epistock.model.problem import Feature
from epistock.solvers.backend import Backend, Candidate, Step
from epistock.solvers.run import Run


def _solve(problem: MedicalProblem, run: Run) -> Iterator[Step]:
    from epistock.solvers.structured.interior import InteriorPoint
    from epistock.solvers.structured.supply import Supply

    names = problem.instance.supplies
    storage = np.zeros(problem.instance.capacities.shape)
    amounts = np.zeros((3, len(problem.scenarios), *problem.instance.shape))
    costs, bounds = np.full(len(names), math.inf), np.full(len(names), -math.inf)
    # One supply at a time keeps the work in the cache. A second round is needed only if costs cancel.
    for gap in (run.gap / 2, run.gap / 1000):
        for j, name in enumerate(names):
            with run.timing("build"):
                supply = Supply(problem, j, run)
                method = InteriorPoint(supply)
            run.activity = f"solving for {name}"
            for found in method.converge(max(gap, 1e-13)):
                if found is not None:
                    deliveries, cost, bound = found
                    bounds[j] = np.fmax(bounds[j], bound)
                    if cost < costs[j]:
                        costs[j], storage[:, j], amounts[:, :, :, j] = (
                            cost,
                            method.storage,
                            supply.gather(deliveries),
                        )
                yield Step(
                    Candidate(storage.copy()),
                    bounds.sum(),
                    {"supply": j, "complementarity": method.products},
                    {"supply": name, "plan": method.storage},
                )
        yield Step(Candidate(storage.copy(), costs.sum(), Deliveries(*amounts)), bounds.sum())


BACKEND = Backend(
    "schur",
    _solve,
    "a compiled interior-point method with a Schur complement over the plan",
    handles=frozenset({Feature.NONLINEAR}),
)
