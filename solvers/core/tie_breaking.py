"""Choosing among equally cheap deliveries: the fairest ones, and no more or earlier than is needed."""

from copy import copy
from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.expected_rows import Tariff
from epistock.model.two_stage.matrix_form import MatrixForm, distinct
from epistock.model.two_stage.network import Network
from epistock.solvers.core.batch import Batch
from epistock.solvers.core.evaluation import by_highs

_FAIRNESS_WEIGHT = 1e-7
"""The fairness term is scaled to this share of the cost. An LP's optimal set does not move under so small
a pull, so the term only chooses within it (Mangasarian and Meyer's exact regularisation)."""
_FAIRNESS_GAP = 1e-6
"""The relative error of the fairness term. Its root is about that of each shortage."""
_SURPLUS_WEIGHTS = 1e-5, 1e-10
"""The cost of a unit of surplus, as a share of the highest price. HiGHS may not notice the smaller one."""
_ROUNDING = 1e-9
"""An amount below this share of the demand is none, and a cost that differs by this share is the same."""
_USAGE_ROUNDING = _ROUNDING / 4
"""The share of its size by which a row's usage may rise. The certificate allows four times that."""
_SHORTAGE_MARGIN = 1e-12
"""A shortage is held this share above its value, so that the deliveries that go with it are surely feasible."""
_FLOOR = 1e-3
"""A divisor is at least this share of its typical size, so that a zero does not give an infinite weight."""


def fairest(batch: Batch, state: Array, recourse: Array, is_wanted: Array | bool = True) -> Array:
    """Among the cheapest deliveries, those with the least sum of shortage^2 / demand, in the wanted scenarios."""
    from epistock.solvers.network.interior import BarrierIterate, Flows

    assert batch.shortfalls
    columns = batch.shortfalls.shortage
    demand = _demand(batch, batch.shortfalls.shortage_cells)
    shortage = np.maximum(recourse[:, columns], 0)
    is_short = is_wanted & (shortage > _ROUNDING * demand).any(axis=1)  # the other scenarios are fair already
    if not is_short.any():
        return recourse
    demand = np.maximum(demand, _FLOOR * (demand.mean() or 1.0))
    size = _cost_size(batch, state, recourse)
    unfairness = np.maximum((shortage**2 / demand).sum(axis=1), _FLOOR * demand.sum(axis=1))
    weights = np.zeros((len(recourse), recourse.shape[1] + 1))
    weights[:, columns] = (_FAIRNESS_WEIGHT * size / unfairness)[:, None] / demand

    network = batch.stage.network
    flows = Flows(network, batch.form.select(np.flatnonzero(is_short)))
    iterate = BarrierIterate.held_at(flows, state, weights[is_short][:, network.columns])
    iterate.converge(_FAIRNESS_GAP * _FAIRNESS_WEIGHT * size[is_short], batch.run.must_return)
    fair = recourse.copy()
    fair[is_short] = iterate.recourse(iterate.plan)
    return _where_as_cheap(batch, state, fair, recourse)[0]


def fairest_at(batch: Batch, state: Array, recourse: Array, tariff: Tariff, is_wanted: Array) -> Array:
    """`fairest` for deliveries that are the cheapest under a tariff. They use no more of its rows than before."""
    priced = copy(batch)
    priced.form = batch.form.priced(tariff.prices, np.maximum(tariff.cost_weight, _FLOOR))
    fair = fairest(priced, state, recourse, is_wanted)
    allowed = 2 * _ROUNDING * _cost_size(priced, state, recourse)
    is_taken = _uses_no_more(batch, fair, recourse, tariff.usage)
    is_taken &= batch.costs(fair) <= batch.costs(recourse) + allowed
    return np.where(is_taken[:, None], fair, recourse)


def served(batch: Batch, state: Array, recourse: Array, usage: Array) -> Array:
    """Among the cheapest deliveries, those that use the least of some expected rows.

    A row that is met with room to spare has no price, so a solver is free to leave patients beside a full shelf.
    """
    if not (recourse @ usage.T).any():
        return recourse
    price = np.abs(distinct(batch.form.cost)[:, len(state) :]).max(initial=0) or 1.0
    charges = price * usage.sum(axis=0) / np.abs(usage).max()
    for weight in _SURPLUS_WEIGHTS:
        found = _cheapest(batch, state, batch.form.priced(weight * charges))
        if found is not None:
            found = np.where(_uses_no_more(batch, found, recourse, usage)[:, None], found, recourse)
            recourse, is_replaced = _where_as_cheap(batch, state, found, recourse)
            if is_replaced.all():
                break
    return recourse


def trimmed(batch: Batch, state: Array, recourse: Array, is_wasteful: bool = False) -> Array:
    """Among the deliveries with the same shortages and no higher cost, those with the least surplus.

    Drawing stock costs nothing, so a solver is free to draw more than is needed, or sooner. Deliveries that
    were found without regard to cost are `wasteful` even without a surplus.
    """
    assert batch.shortfalls
    surplus = batch.shortfalls.surplus
    has_surplus = (recourse[:, surplus] > _ROUNDING * _demand(batch, batch.shortfalls.surplus_cells)).any()
    if not (has_surplus or is_wasteful):
        return recourse
    held = _with_shortages_held(batch.form, batch.shortfalls.penalised, recourse)
    is_surplus = np.bincount(held.plan_size + surplus, minlength=held.cost.shape[1])
    penalty = (np.abs(held.cost).max() or 1.0) * is_surplus
    for weight in reversed(_SURPLUS_WEIGHTS) if batch.on_network else _SURPLUS_WEIGHTS:
        found = _cheapest(batch, state, replace(held, cost=held.cost + weight * penalty))
        if found is not None:
            recourse, is_replaced = _where_as_cheap(batch, state, found, recourse)
            if is_replaced.all() or batch.on_network:
                break
    return recourse


def _with_shortages_held(form: MatrixForm, penalised: Array, recourse: Array) -> MatrixForm:
    """The linear problem that remains once the shortages and the integers are those of `recourse`, and cost nothing."""
    kept = np.union1d(penalised, np.flatnonzero(form.integer[form.plan_size :]))
    columns = form.plan_size + kept
    values = recourse[:, kept] + _SHORTAGE_MARGIN * np.abs(recourse[:, kept]) * ~form.integer[columns]
    lower = np.array(form.lower)
    upper = np.array(form.upper)
    cost = np.array(form.cost)
    lower[:, columns] = upper[:, columns] = values
    cost[:, columns] = cost[:, : form.plan_size] = 0
    return replace(form, cost=cost, lower=lower, upper=upper, integer=np.zeros_like(form.integer), convex=())


def _cheapest(batch: Batch, state: Array, form: MatrixForm) -> Array | None:
    if not batch.on_network or form.convex:
        return by_highs(form, state, batch.run).recourse
    from epistock.solvers.network.subproblems import Subproblems

    subproblems = Subproblems(Network(form), form, batch.problem.verify)
    return subproblems.solve(state, slice(None), 0.0, batch.run.must_return).recourse()


def _where_as_cheap(batch: Batch, state: Array, new: Array, old: Array) -> tuple[Array, Array]:
    """`new` in the scenarios where it is feasible and no dearer than `old`, and which those are."""
    new, holds = batch.verify(state, new)
    is_taken = holds & (batch.costs(new) <= batch.costs(old) + _ROUNDING * _cost_size(batch, state, old))
    return np.where(is_taken[:, None], new, old), is_taken


def _uses_no_more(batch: Batch, new: Array, old: Array, usage: Array) -> Array:
    size = batch.problem.expected_sizes[batch.scenarios].min(axis=1, keepdims=True)
    return np.asarray(((new - old) @ usage.T <= _USAGE_ROUNDING * size).all(axis=1))


def _cost_size(batch: Batch, state: Array, recourse: Array) -> Array:
    plan_cost = np.abs(batch.form.cost[:, : len(state)] @ state)
    return np.maximum(np.abs(batch.costs(recourse)), _FLOOR * plan_cost + _ROUNDING)


def _demand(batch: Batch, cells: Array) -> Array:
    assert batch.shortfalls
    return batch.shortfalls.demand[batch.scenarios][:, cells]
