"""What there is this morning, from a count of the stock. Days since the count used what their patients needed."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epistock.daily.season import Season, named_cells
from epistock.data.medical.counts import Count
from epistock.data.tabular.faults import notice
from epistock.model.arrays import Array
from epistock.model.medical.entries import Entries
from epistock.model.medical.instance import Instance
from epistock.model.medical.orders import Orders
from epistock.model.medical.state import State

_DECIMALS = 9
"""Later digits of a stock are left over from a solver's tolerance."""


@dataclass(frozen=True, eq=False)
class Morning:
    """The facts that today's decisions start from."""

    state: State
    """Before anything of today. What is on order is in `orders` instead."""
    orders: Orders
    """With those that arrive today, and those that are overdue."""
    done: Entries
    """What else has happened today already. Its demand is a use beyond what the patients need."""
    past: tuple[Entries, ...] = ()
    """The days before today, as far as they are on record."""
    ordered: Array | float = 0.0
    """By supply, how much of the `orders` was placed today."""
    record: pd.DataFrame | None = None
    """The table of deliveries that it follows from, if any."""

    def so_far(self, case: Instance) -> Entries:
        """Today's deliveries that need no decision: what is `done`, and the orders that arrive."""
        arriving = self.orders.select(self.orders.due == 0).totals(self.state.stock.shape)
        return replace(self.done, purchased=arriving[: len(case.hospitals)])

    def to_plan_from(self, case: Instance, horizon: int) -> State:
        """The state once today's facts have happened. An overdue order is expected tomorrow."""
        hospitals = len(case.hospitals)
        expected = replace(self.orders, due=np.where(self.orders.due < 0, 1, self.orders.due))
        on_order = expected.by_day(self.state.stock.shape, horizon + 1)
        so_far = self.so_far(case)
        received = so_far.delivered - so_far.demand
        has_shelf = np.array([rule.is_stored or rule.is_reused for rule in case.rules])
        stock = self.state.stock - so_far.drawn
        stock[hospitals:] += on_order[hospitals:, :, 0]
        on_order[:hospitals, :, 0] = np.where(has_shelf, 0, np.maximum(received, 0))
        shelf = np.maximum(self.state.shelf + received * has_shelf, 0)
        return State(np.maximum(stock, 0), shelf, self.state.backlog, on_order[:hospitals])


def count_of(case: Instance, state: State) -> Array:
    """What a count would find, as place x supply. Demand that waits under a backlog is taken off."""
    units = state.stock.copy()
    units[: len(case.hospitals)] += state.shelf - state.backlog
    waits = np.array([rule.demand_accumulates for rule in case.rules])
    return np.where(waits, units, np.maximum(units, 0)).round(_DECIMALS) + 0.0


def state_of(case: Instance, units: Array) -> State:
    """The state in which a count finds these units. A hospital's reusable ones are all at hand."""
    hospitals = len(case.hospitals)
    is_reused = np.array([rule.is_reused for rule in case.rules])
    shelf = units[:hospitals] * is_reused
    stock = np.maximum(units, 0)
    stock[:hospitals] -= shelf
    return State(stock, shelf, np.maximum(-units[:hospitals], 0), np.zeros((*shelf.shape, 0)))


def counted_morning(season: Season, count: Count, orders: Orders) -> Morning:
    """The morning after a count, which may be of an earlier day, with these orders on their way."""
    case = season.case
    hospitals = len(case.hospitals)
    units = count.units
    if count.day is not None and count.day.min() < 0:
        has_come = (count.day[orders.place, orders.supply] <= orders.due) & (orders.due < 0)
        _say_what_is_assumed(season, count.day, orders.select(has_come))
        for day in range(count.day.min(), 0):
            arriving = orders.select(has_come & (orders.due == day)).totals(units.shape)
            state = state_of(case, units + np.pad(arriving[hospitals:], ((hospitals, 0), (0, 0))))
            entries = Entries.of(case, demand=season.demand(day), purchased=arriving[:hospitals])
            entries = entries.meeting_need(case, state, count.day[:hospitals] <= day)
            units = np.where(count.day <= day, count_of(case, entries.next_morning(case, state)), count.units)
        orders = orders.select(~has_come)
    unplanned = orders.select((orders.place >= hospitals) & (orders.due != 0))
    if len(unplanned):
        notice(
            "Today's decisions do not count on orders for a warehouse before they have arrived: "
            f"{named_cells(case, unplanned.totals(units.shape))}."
        )
    return Morning(state_of(case, units), orders, Entries.of(case))


def _say_what_is_assumed(season: Season, counted_on: Array, arrived: Orders) -> None:
    case = season.case
    first = int(counted_on.min())
    which = "The stock"
    if counted_on.max() > first:
        which = f"The stock of {named_cells(case, counted_on < 0)}"
    sentences = [
        f"{which} is that of the morning of {season.timeline.label(first)}, and there is no record of "
        f"{season.span(first, -1)}. The hospitals are assumed to have used what their patients needed, "
        "from their own stock and then from the nearest warehouse, and to have ordered nothing."
    ]
    if len(arrived):
        totals = arrived.totals(counted_on.shape)
        sentences.append(f"The orders that were due are assumed to have come: {named_cells(case, totals)}.")
    if first < season.first:
        sentences.append(
            f"The days before {season.timeline.label(season.first)} are given that day's patients."
        )
    notice(" ".join([*sentences, "Count again to be sure."]))
