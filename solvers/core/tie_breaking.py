"""Choosing among equally cheap deliveries: the fairest ones, and no more or earlier than is needed."""

from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.network import Network
from epistock.solvers.core.evaluation import Batch, by_highs
from epistock.solvers.core.run import Run

_FAIRNESS_WEIGHT = 1e-7
"""The fairness term is scaled to this share of the cost. An LP's optimal set does not move under so small
a pull, so the term only chooses within it (Mangasarian and Meyer's exact regularisation)."""
_SURPLUS_WEIGHTS = 1e-5, 1e-10
"""The cost of a unit of surplus, as a share of the highest price. HiGHS may not notice the smaller one."""
_ROUNDING = 1e-9


def fairest(batch: Batch, recourse: Array, run: Run) -> Array:
    """Among the cheapest deliveries, those with the least sum of shortage^2 / demand."""
    from epistock.solvers.network.interior import Flows, Iterate

    assert batch.shortfalls
    columns, network, demand = (
        batch.shortfalls.shortage,
        batch.part.network,
        _demand(batch, batch.shortfalls.shortage_cells),
    )
    shortage = np.maximum(recourse[:, columns], 0)
    is_short = (shortage > _ROUNDING * demand).any(axis=1)  # the other scenarios are fair already
    if not is_short.any():
        return recourse
    demand, size = np.maximum(demand, 1e-3 * (demand.mean() or 1.0)), _cost_size(batch, recourse)
    unfairness = np.maximum((shortage**2 / demand).sum(axis=1), 1e-3 * demand.sum(axis=1))
    weights = np.zeros((len(recourse), recourse.shape[1] + 1))
    weights[:, columns] = (_FAIRNESS_WEIGHT * size / unfairness)[:, None] / demand

    flows, fair = Flows(network, batch.form.select(np.flatnonzero(is_short))), recourse.copy()
    iterate = Iterate.held_at(flows, batch.plan, weights[is_short][:, network.columns])
    iterate.converge(1e-6 * _FAIRNESS_WEIGHT * size[is_short], run.must_return)
    fair[is_short] = iterate.recourse(iterate.plan)
    return _where_as_cheap(batch, fair, recourse)[0]


def trimmed(batch: Batch, recourse: Array, run: Run) -> Array:
    """Among the deliveries with the same shortages and no higher cost, those with the least surplus.

    Drawing stock costs nothing, so a solver is free to draw more than is needed, or sooner.
    """
    assert batch.shortfalls
    form, surplus = batch.form, batch.shortfalls.surplus
    if not (recourse[:, surplus] > _ROUNDING * _demand(batch, batch.shortfalls.surplus_cells)).any():
        return recourse
    kept = np.union1d(batch.shortfalls.penalised, np.flatnonzero(form.integer[form.plan_size :]))
    lower, upper, cost = np.array(form.lower), np.array(form.upper), np.array(form.cost)
    # A shortage is rounded up, so that the deliveries that go with it are surely feasible.
    values = recourse[:, kept] + 1e-12 * np.abs(recourse[:, kept]) * ~form.integer[form.plan_size + kept]
    lower[:, form.plan_size + kept] = upper[:, form.plan_size + kept] = values
    cost[:, form.plan_size + kept] = cost[:, : form.plan_size] = 0
    penalty = (np.abs(cost).max() or 1.0) * np.bincount(form.plan_size + surplus, minlength=cost.shape[1])
    fixed = replace(form, lower=lower, upper=upper, integer=np.zeros_like(form.integer), convex=())
    for weight in reversed(_SURPLUS_WEIGHTS) if batch.on_network else _SURPLUS_WEIGHTS:
        found = _cheapest(batch, replace(fixed, cost=cost + weight * penalty), run)
        if found is not None:
            recourse, is_replaced = _where_as_cheap(batch, found, recourse)
            if is_replaced.all() or batch.on_network:
                break
    return recourse


def _cheapest(batch: Batch, form: MatrixForm, run: Run) -> Array | None:
    if not batch.on_network:
        return by_highs(form, batch.plan, run).recourse
    from epistock.solvers.network.subproblems import Subproblems

    subproblems = Subproblems(Network(form), form, batch.problem.verify)
    return subproblems.solve(batch.plan, slice(None), 0.0, run.must_return).recourse()


def _where_as_cheap(batch: Batch, new: Array, old: Array) -> tuple[Array, Array]:
    """`new` in the scenarios where it is feasible and no dearer than `old`, and which those are."""
    new, holds = batch.verify(new)
    is_taken = holds & (batch.costs(new) <= batch.costs(old) + _ROUNDING * _cost_size(batch, old))
    return np.where(is_taken[:, None], new, old), is_taken


def _cost_size(batch: Batch, recourse: Array) -> Array:
    plan_cost = np.abs(batch.form.cost[:, : len(batch.plan)] @ batch.plan)
    return np.maximum(np.abs(batch.costs(recourse)), 1e-3 * plan_cost + 1e-9)


def _demand(batch: Batch, cells: Array) -> Array:
    assert batch.shortfalls
    return batch.shortfalls.demand[batch.scenarios][:, cells]
