"""One day's decisions: the limits that they must keep, the movements that they cause, and their place in the model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from epistock.model.arrays import Array, check_values
from epistock.model.errors import InputError
from epistock.model.medical.accounts import PAPER_FLOWS, SHIPPED, TRANSFERRED
from epistock.model.medical.instance import Instance
from epistock.model.medical.state import Movements, State
from epistock.model.two_stage.layout import NOWHERE
from epistock.model.two_stage.matrix_form import MatrixForm

TOLERANCE = 1e-6
"""An amount may exceed its limit by this share, as after rounding."""

_AXES = {"shipped": ("warehouse", "hospital", "supply"), "transferred": ("from", "to", "supply")}
_DECIDED = *(flow.variable for flow in (*PAPER_FLOWS, SHIPPED, TRANSFERRED)), "from_shelf"
_IMPLIED = "arriving", "on_shelf", "set_aside", "unmet", "unmet_slack"


@dataclass(frozen=True, eq=False)
class Decision:
    """One day's decisions. Each is an array or table of hospital x supply, or one number for all."""

    ordered: Any = 0.0
    """It arrives after the supply's lead time."""
    donated: Any = 0.0
    from_stock: Any = 0.0
    """What the hospital takes from its own stock."""
    shipped: Any = 0.0
    """Warehouse x hospital x supply."""
    used: Any = np.inf
    """The most that is used of a storable supply. By default, all that is needed and on the shelf."""
    transferred: Any = 0.0
    """The hospital that lends x the hospital that borrows x supply."""

    def checked(self, case: Instance) -> "Decision":
        """This decision with every amount as an array of the case's shape."""
        arrays = {}
        for name in (field.name for field in fields(self)):
            axes = case.axes(*_AXES.get(name, ("hospital", "supply")))
            arrays[name] = check_values(name, getattr(self, name), axes, is_limit=name == "used")
        return Decision(**arrays)

    def movements(self, case: Instance, state: State, demand: Array, is_smoothed: bool = False) -> Movements:
        """What a checked decision moves on a day with this `demand` (hospital x supply)."""
        borrowed = self.transferred.sum(axis=0) - self.transferred.sum(axis=1)
        delivered = self.donated + self.from_stock + self.shipped.sum(axis=0) + borrowed
        stock_change = -np.vstack([self.from_stock, self.shipped.sum(axis=1)])
        wanted = np.minimum(demand, self.used)
        if is_smoothed:  # a smoothed penalty still falls beyond the demand
            wanted = np.where(np.isfinite(self.used), self.used, wanted)
        there = state.within_reach(case, delivered, self.ordered)
        return Movements(stock_change, delivered, demand, np.clip(there, 0, wanted), self.ordered)


def demand_of(case: Instance, patients: Array) -> Array:
    """Hospital x supply, from one day's patients as class x hospital."""
    usage = case.demand_per_patient[:, None] if case.usage is None else case.usage
    return np.asarray((usage @ patients).T)


def check_decidable(form: MatrixForm, *given: str) -> None:
    """Refuse a model whose second stage has a variable that is neither `given` nor settled by the decisions."""
    labels = form.layout.columns
    unknown = np.flatnonzero(~labels.mask(*_DECIDED, *_IMPLIED, *given))
    unknown = unknown[unknown >= form.plan_size]
    if len(unknown):
        name = labels.family_of(unknown[0]).name
        raise InputError(f"This model cannot be run day by day: no policy decides `{name}`.")


def check_limits(
    case: Instance, state: State, day: int, decision: Decision, for_sale: Array, on_offer: Array
) -> None:
    """Refuse a checked decision that cannot be carried out. The day's limits are by supply."""
    label = case.days[day]
    is_late = decision.ordered.any(axis=0) & (day + case.lead_periods >= len(case.days))
    if is_late.any():
        supply = case.supplies[is_late.argmax()]
        raise InputError(f"{supply} ordered on {label} would arrive after the last day.")
    for amounts, distances, senders in (
        (decision.shipped, case.warehouse_distances, case.warehouses),
        (decision.transferred, case.transfer_distances, case.hospitals),
    ):
        astray = np.argwhere(amounts.any(axis=2) & np.isinf(distances))
        if len(astray):
            sender, receiver = astray[0]
            raise InputError(f"There is no route from {senders[sender]} to {case.hospitals[receiver]}.")
    for row, amount, limit, axes in _limits(case, state, label, decision, for_sale, on_offer):
        excess = amount - np.maximum(limit, 0)
        broken = np.argwhere(excess > TOLERANCE * (amount + 1))
        if len(broken):
            index = ",".join(labels[n] for labels, n in zip(axes, broken[0], strict=True))
            raise InputError(
                f"On {label} the policy exceeds {row}[{index}] by {excess[*broken[0]]:,.6g}. "
                "It must keep to the limits."
            )


def _limits(
    case: Instance, state: State, day: str, decision: Decision, for_sale: Array, on_offer: Array
) -> Iterator[tuple[str, Array, Array, list[Sequence[str]]]]:
    """The model's name for each limit, the amounts that it bounds, its values, and the labels of their axes."""
    own, pooled = np.split(state.stock, [len(case.hospitals)])
    today = [case.supplies, [day]]
    yield "purchase_limit", decision.ordered.sum(axis=0)[:, None], for_sale[:, None], today
    yield "donation_limit", decision.donated.sum(axis=0)[:, None], on_offer[:, None], today
    yield "stock_limit", decision.from_stock, own, [case.hospitals, case.supplies]
    yield "warehouse_stock_limit", decision.shipped.sum(axis=1), pooled, [case.warehouses, case.supplies]

    lent = decision.transferred.sum(axis=1)
    delivered = decision.movements(case, state, np.zeros(own.shape)).delivered
    there = state.within_reach(case, delivered + lent, decision.ordered)
    yield "shelf_balance", lent[..., None], there[..., None], [case.hospitals, *today]


def as_second_stage(
    case: Instance, form: MatrixForm, decisions: Sequence[Decision], last_morning: State
) -> Array:
    """A decision for each day, as the second stage of the model. The shelves and shortages are left at 0."""
    labels = form.layout.columns
    point = np.zeros(len(labels))

    def daily(field: str) -> Array:
        return np.stack([getattr(decision, field) for decision in decisions], axis=-1)

    def put(variable: str, amounts: Array, axes: Sequence[str] = ("hospital", "supply", "day")) -> None:
        columns = labels.grid(variable, case.axes(*axes))
        point[columns[columns != NOWHERE]] = amounts[columns != NOWHERE]

    ordered = daily("ordered")
    shipped = daily("shipped")
    arrived = [np.roll(ordered[:, j], lead, axis=1) for j, lead in enumerate(case.lead_periods)]
    deliveries = np.stack(arrived, axis=1), daily("donated"), daily("from_stock") + shipped.sum(axis=0)
    for flow, amounts in zip(PAPER_FLOWS, deliveries, strict=True):
        put(flow.variable, amounts)
    put(SHIPPED.variable, shipped.sum(axis=3), _AXES["shipped"])
    put("from_shelf", daily("used"))
    delivered = np.sum(deliveries, axis=0)
    if case.has_lending:
        transferred = daily("transferred")
        put(TRANSFERRED.variable, transferred, (*_AXES["transferred"], "day"))
        delivered += transferred.sum(axis=0) - transferred.sum(axis=1)

    # A backlog's surplus consists of the latest deliveries.
    later = delivered.sum(axis=2, keepdims=True) - delivered.cumsum(axis=2)
    put("set_aside", np.clip(-last_morning.backlog[..., None] - later, 0, np.maximum(delivered, 0)))
    return point[form.plan_size :]
