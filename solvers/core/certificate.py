"""The certificate: make a backend's candidate feasible, and recompute its cost from the model itself."""

from dataclasses import dataclass

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.medical.deliveries import Deliveries, feasible_deliveries, feasible_storage
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.problem import Problem
from epistock.solvers.backend import Candidate
from epistock.solvers.core.evaluation import price
from epistock.solvers.core.run import Run


@dataclass(frozen=True, eq=False)
class Certified:
    """A feasible solution and its true cost, over all ranks. `recourse` is this rank's."""

    plan: Array
    recourse: Array | Deliveries
    costs: dict[str, float]
    is_priced: bool

    @property
    def cost(self) -> float:
        """The objective of the minimisation."""
        return sum(self.costs.values())


def certify(problem: Problem, candidate: Candidate, run: Run) -> Certified | None:
    """The candidate as a solution of `problem`, or None if its plan is infeasible. This is collective."""
    plan = np.array(candidate.plan, float).ravel()
    is_plain = isinstance(problem, MedicalProblem) and problem.customize is None
    size = (
        problem.instance.capacities.size
        if isinstance(problem, MedicalProblem) and is_plain
        else problem.form.plan_size
    )
    if plan.size != size or not np.isfinite(plan).all():
        raise SolverError(f"The backend's plan must be {size} finite numbers; it has {plan.size}.")
    if isinstance(problem, MedicalProblem) and is_plain:
        plan = feasible_storage(problem.instance, problem.storage_of(plan)).ravel()
    else:
        lows, highs = zip(*run.comm.gather(problem.form.plan_bounds), strict=True)
        plan = np.where(problem.form.integer[:size], np.round(plan), plan)
        plan = np.clip(plan, np.max(lows, axis=0), np.min(highs, axis=0))

    is_priced = candidate.is_priced
    checked = None if candidate.recourse is None else _check(problem, plan, candidate.recourse)
    if any(run.comm.gather(checked is None)):
        recourse, is_priced = price(problem, plan, run).recourse, True
        checked = None if recourse is None else _check(problem, plan, recourse)
    shares = run.comm.gather(checked and checked[1])
    if checked is None or None in shares:
        return None
    costs = {name: sum(share[name] for share in shares if share) for name in checked[1]}
    return Certified(plan, checked[0], costs, is_priced)


def _check(
    problem: Problem, plan: Array, recourse: Array | Deliveries
) -> tuple[Array | Deliveries, dict[str, float]] | None:
    """The recourse made feasible, and its share of each cost. None if it cannot be."""
    if not isinstance(problem, MedicalProblem):
        assert not isinstance(recourse, Deliveries)
        return _check_matrix(problem, plan, recourse)
    storage = problem.storage_of(plan)
    deliveries = recourse if isinstance(recourse, Deliveries) else problem.deliveries_of(recourse)
    if not all(np.isfinite(amounts).all() for amounts in deliveries.arrays):
        return None
    if problem.customize is None:
        deliveries = feasible_deliveries(problem.instance, storage, deliveries)
        return deliveries, problem.costs(storage, deliveries)
    checked = None if isinstance(recourse, Deliveries) else _check_matrix(problem, plan, recourse)
    if checked is None:
        return None
    costs = problem.costs(storage, deliveries)
    return checked[0], {**costs, "other": sum(checked[1].values()) - sum(costs.values())}


def _check_matrix(problem: Problem, plan: Array, recourse: Array) -> tuple[Array, dict[str, float]] | None:
    form = problem.form
    program, point = form.extensive(), np.concatenate([plan, recourse.ravel()])
    if not program.is_feasible(point):
        return None
    first = float(program.cost[: form.plan_size] @ plan)
    return recourse, {"first_stage": first, "second_stage": program.value(point) - first}
