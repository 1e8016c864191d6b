"""The compiled Pyomo model, read in terms of hospitals, supplies and days. No formula is repeated here."""

import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.instance import Instance
from epistock.model.medical.repair import repaired, unmet_pairs
from epistock.model.penalties.penalty import Penalty
from epistock.model.two_stage.matrix_form import MatrixForm

COSTS = "storage", "opening", "transport", "purchase", "penalty"
"""The model has an expression NAME_cost for each that the case has."""
SECOND_STAGE = (
    "purchased",
    "donated",
    "from_stock",
    "unmet",
    "unmet_slack",
    "from_shelf",
    "on_shelf",
    "from_warehouse",
)
"""The second-stage columns begin with those of these variables that the case needs, in this order."""


@dataclass(frozen=True, eq=False, repr=False)
class CompiledModel:
    """The matrix form, the parts of its objective, and where each variable lies in it."""

    form: MatrixForm
    costs: dict[str, MatrixForm]
    demand: Array
    """The expression `demand`: scenario x hospital x supply x day."""
    penalties: Sequence[Penalty]
    columns: dict[str, Array]
    """The second-stage columns of each of the model's own variables."""

    def select(self, scenarios: Array | slice, probability: Array | None = None) -> "CompiledModel":
        """Some of the scenarios, with their own probabilities or with these."""

        def part(form: MatrixForm) -> MatrixForm:
            chosen = form.select(scenarios)
            return chosen if probability is None else replace(chosen, probability=probability)

        costs = {name: part(cost) for name, cost in self.costs.items()}
        return replace(self, form=part(self.form), costs=costs, demand=self.demand[scenarios])

    @cached_property
    def delivery_columns(self) -> Array:
        """The second-stage columns of y, z and s: 3 x hospital x supply x day."""
        return np.arange(3 * self.demand[0].size).reshape(3, *self.demand.shape[1:])

    @cached_property
    def unmet_columns(self) -> Array:
        """Those of theta for each penalty's first piece, and of its slack: 2 x hospital x supply x day."""
        pieces = np.broadcast_to([[len(penalty.pieces)] for penalty in self.penalties], self.demand.shape[1:])
        first = self.delivery_columns.size + np.cumsum(pieces).reshape(pieces.shape) - pieces
        return np.array([first, first + pieces.sum()])

    @cached_property
    def owners(self) -> Array:
        """The hospital of each of the paper's second-stage columns."""
        hospitals, supplies, days = self.demand.shape[1:]
        terms = days * sum(len(penalty.pieces) for penalty in self.penalties)
        sizes = [supplies * days] * 3 + [terms] * 2
        return np.concatenate([np.repeat(np.arange(hospitals), size) for size in sizes])

    def shortage(self, supply: int, columns: Callable[[Array], Array]) -> Array:
        """M of one supply, negative for a surplus: scenario x hospital x day. `columns` reads the recourse."""
        unmet, slack = (columns(at[:, supply].ravel()) for at in self.unmet_columns)
        demand = self.demand[:, :, supply]
        return (unmet - slack).reshape(demand.shape) + self.penalties[supply].pieces[0].threshold(demand)

    def hospital_costs(self, recourse: Array) -> Array:
        """F_i of (3): scenario x hospital."""
        size, count = self.form.plan_size, len(self.owners)
        paid = np.zeros((len(recourse), count))
        for part in self.costs.values():
            paid += part.cost[:, size : size + count] * recourse[:, :count]
            for term in part.convex:
                at = term.columns - size
                paid[:, at] += term.weight * term.piece.cost(recourse[:, at], term.demand, term.mu)
        return np.array([np.bincount(self.owners, each) for each in paid])


def compile_scenarios(
    case: Instance,
    penalties: Sequence[Penalty],
    mu: float,
    probability: Array,
    build: Callable[[], tuple[Any, list[tuple[Any, Array]]]],
    customize: Callable[[Any], object] | None,
) -> CompiledModel:
    """`build` gives a fresh model, and each of its random parameters with its value in every scenario."""
    from pyomo.common.gc_manager import PauseGC

    from epistock.model.two_stage.compiler import stack

    def compiled(scenario: int | None) -> CompiledModel | None:
        model, data = build()
        as_stated = {term: expression.expr for term, expression in model.penalty.items()}
        names = *SECOND_STAGE, "demand", *(f"{part}_cost" for part in COSTS)
        own = {name: getattr(model, name) for name in names if hasattr(model, name)}
        for parameter, values in data if scenario is not None else ():
            parameter.set_value(float(values[scenario]))
        if customize:
            customize(model)
        if scenario is not None:
            return _compile(model, own, as_stated, case, penalties, mu, probability[[scenario]], {})
        if any(parameter(exception=False) is not None for parameter, _ in data):
            return None
        # A number that all scenarios share stays a single number.
        random = {id(p): np.ascontiguousarray(v) if v.strides[0] else float(v[0]) for p, v in data}
        return _compile(model, own, as_stated, case, penalties, mu, probability, random)

    # One model serves all scenarios while its parameters stay unset. A change that reads their values fails.
    try:
        with _silenced("pyomo.core"), _silenced("pyomo.common.numeric_types"), PauseGC():
            if template := compiled(None):
                return template
    except InputError:
        raise
    except Exception:  # a real fault comes up again below
        pass
    each = [one for one in map(compiled, range(len(probability))) if one]
    costs = {name: stack([one.costs[name] for one in each]) for name in each[0].costs}
    demand = np.concatenate([one.demand for one in each])
    return replace(each[0], form=stack([one.form for one in each]), costs=costs, demand=demand)


def _compile(
    model: Any,
    own: dict[str, Any],
    as_stated: dict[Any, Any],
    case: Instance,
    penalties: Sequence[Penalty],
    mu: float,
    probability: Array,
    random: dict[int, Any],
) -> CompiledModel:
    from epistock.model.two_stage.compiler import Curved, compile_model, variables_of

    curved = []
    for supply, penalty in zip(case.supplies, penalties, strict=True):
        for h, piece in enumerate(penalty.pieces):
            if mu or piece.curve is not None:
                terms = itertools.product(case.hospitals, [supply], case.days, [h])
                # A term that the user has rewritten is no longer this piece.
                kept = [term for term in terms if model.penalty[term].expr is as_stated[term]]
                named, unmet = [model.penalty[t] for t in kept], [own["unmet"][t] for t in kept]
                curved.append(Curved(piece, mu, named, unmet, [own["demand"][t[:3]] for t in kept]))
    leading = {name: own[name] for name in SECOND_STAGE if name in own}
    form, costs, demand = compile_model(
        model,
        variables_of(model.first_stage),
        probability,
        random=random,
        leading=variables_of(leading.values()),
        curved=curved,
        costs={name: own[f"{name}_cost"] for name in COSTS if f"{name}_cost" in own},
        values=list(own["demand"].values()),
    )
    ends = np.cumsum([len(variable) for variable in leading.values()])
    columns = dict(zip(leading, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    form = _boxed(form, ends[-1]) if curved else form
    return CompiledModel(form, costs, demand.reshape(-1, *case.shape), penalties, columns)


def _boxed(form: MatrixForm, own_columns: int) -> MatrixForm:
    """Bound each nonlinear term's theta just above its value with nothing delivered.

    That changes no optimum. It keeps the term finite, and gives tangents a range.
    """
    size, upper = form.plan_size, np.array(form.upper)
    nothing = repaired(form, np.zeros(size), np.zeros((len(upper), form.recourse_size)), cut_back=False)
    # With a variable of the user's in (30), such as a transfer, one hospital may take on the others' shortages.
    in_rows = form.entry_columns[np.isin(form.entry_rows, form.derived(unmet_pairs).rows)]
    can_move = ((in_rows < size) | (in_rows >= size + own_columns)).any()
    for term in form.convex:
        most = np.maximum(nothing[:, term.columns - size], term.demand) + 1
        most = most.sum(axis=1, keepdims=True) if can_move else most
        upper[:, term.columns] = np.where(np.isinf(upper[:, term.columns]), most, upper[:, term.columns])
    return replace(form, upper=upper)


@contextmanager
def _silenced(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    was, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was
