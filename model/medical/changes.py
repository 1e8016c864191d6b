"""A user's changes to the scenario model, applied so that its rows and its tables keep their meaning."""

from collections.abc import Callable, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from epistock.model.errors import InputError
from epistock.model.penalties.penalty import Penalty
from epistock.model.two_stage.compiler import variables_of


def apply_changes(m: Any, customize: Callable[[Any], object], penalties: Sequence[Penalty]) -> None:
    """Call `customize` on the model `m`."""
    stated = {term: (row, row.expr) for term, row in m.unmet_covers_shortage.items()}
    plan = list(m.first_stage)
    own = list(m.component_objects(pyo.Var))
    customize(m)
    _separate_shortage_rows(m, stated, dict(zip(m.supplies, penalties, strict=True)))
    _order_first_stage(m, plan, own)


def _separate_shortage_rows(m: Any, stated: dict[Any, Any], penalties: dict[str, Penalty]) -> None:
    """Each row of (30) is stated less the one before it. Where one was changed, the others must stand alone."""
    rows = set(map(id, m.component_data_objects(pyo.Constraint, active=True)))
    changed = {
        term
        for term, (row, expression) in stated.items()
        if id(row) not in rows or row.expr is not expression
    }
    if not changed:
        return
    m.unmet_slack_definition = pyo.ConstraintList()
    affected = {term[:2] for term in changed}
    for term, (row, _) in stated.items():
        if term[:2] in affected:
            cell = term[:3]
            slack = m.unmet_slack[term]
            excess = m.shortage[cell] - penalties[term[1]].pieces[term[3]].threshold(m.demand[cell])
            if term not in changed:
                row.set_value(m.unmet[term] - slack == excess)
            elif id(row) not in rows or all(each is not slack for each in identify_variables(row.expr)):
                # The tables read the shortage off the slack. Without a bound, it constrains nothing.
                slack.domain = pyo.Reals
                m.unmet_slack_definition.add(m.unmet[term] - slack == excess)


def _order_first_stage(m: Any, plan: Sequence[Any], own: Sequence[Any]) -> None:
    """Keep the model's own `plan` in the first stage, in its order, and its deliveries in the second."""
    listed = {id(variable): variable for variable in variables_of(m.first_stage)}
    for part in plan:
        if not all(listed.pop(id(variable), None) is not None for variable in part.values()):
            raise InputError(
                f"customize has taken `{part.name}` out of model.first_stage. Append to that list instead."
            )
    is_own = {key: any(each.parent_component() is part for part in own) for key, each in listed.items()}
    early = {listed[key].name: listed.pop(key) for key in is_own if is_own[key]}
    m.first_stage = [*plan, *listed.values()]
    if early:
        m.in_advance = pyo.Var(list(early), bounds=lambda _, name: early[name].bounds)
        m.as_decided = pyo.Constraint(list(early), rule=lambda _, name: early[name] == m.in_advance[name])
        m.first_stage.append(m.in_advance)
