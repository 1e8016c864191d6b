"""What there is this morning, from a plan and the days since: as a record lists them, or as a policy decided."""

from dataclasses import replace
from typing import Any

import numpy as np

from epistock.daily.day import Setting
from epistock.daily.morning import Morning
from epistock.daily.policies import Policy
from epistock.daily.season import Season, named_cells
from epistock.data.medical.delivery_record import Record, read_record, warehouse_columns
from epistock.data.tabular.faults import listed, notice
from epistock.data.tabular.joining import MISSING
from epistock.data.tabular.options import ReadOptions
from epistock.model import interrupts
from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.decision import TOLERANCE
from epistock.model.medical.entries import Entries
from epistock.model.medical.orders import Orders
from epistock.model.medical.state import State


def _first_day(season: Season) -> int:
    """The day on which a plan's stock is there: the case's first, or else the first of a season outside the case."""
    case = season.case
    start = -season.position
    if season.first <= start <= 0:
        return start
    first = season.timeline.label(season.first)
    if start < season.first < start + len(case.days):
        raise InputError(
            f"observed starts with {first}. With a plan, give the patients from {case.days[0]} up to today. "
            "With a count of the stock (--stock), the last few days are enough."
        )
    notice(f"The plan's stock is taken to be there on {first}, the first observed day.")
    return season.first


def replayed_morning(season: Season, state: State, setting: Setting, policy: Policy, horizon: int) -> Morning:
    """The morning that follows from a plan's `state` if the policy was followed on each day."""
    case = season.case
    past = []
    for offset in range(_first_day(season), 0):
        interrupts.check()
        day = season.morning(setting, state, offset, horizon)
        decision = day.decide(policy)
        movements = day.movements(decision)
        entries = Entries.decided(case, decision, movements.demand, state.shortage(case, movements))
        past.append(entries + Entries.of(case, purchased=state.on_order[..., :1].sum(axis=2)))
        state = state.after(case, movements)
    return Morning(
        replace(state, on_order=state.on_order[..., :0]),
        Orders.of(state.on_order),
        Entries.of(case),
        tuple(past),
    )


def recorded_morning(season: Season, state: State, source: Any, options: ReadOptions | None) -> Morning:
    """The morning that follows from a record. Its rows of today have happened, and its later purchases are on order."""
    case = season.case
    record = read_record(source, case, season.timeline, _first_day(season), options)
    books = _Books(season, record)
    past = []
    for t in range(-record.first):
        past.append(books.past_day(t, state))
        state = past[-1].next_morning(case, state)
    today = -record.first
    done = books.today(today, state)
    books.say_what_is_assumed()

    stated = {name: np.nan_to_num(amounts[..., today:]) for name, amounts in record.amounts.items()}
    coming = stated["purchased"]
    coming[..., 1:] += stated["donated"][..., 1:]
    early = sum(stated[name] for name in ("from_stock", "from_warehouse", "borrowed", "lent"))
    early = (early + np.nan_to_num(record.shipped[..., today:]).sum(axis=0))[..., 1:] > 0
    if early.any():
        notice(
            f"{record.table.place(record.rows[..., today + 1 :][early].min())} and any like it: after today only "
            "purchases and donations count, as orders on their way. What else they list is yet to be decided."
        )
    orders = Orders.of(coming)
    # A record that has today's demand was written after today's orders were placed.
    is_placed_today = (case.lead_periods == 0) | stated["demand"][..., 0].any()
    placed = orders.select((orders.due == case.lead_periods[orders.supply]) & is_placed_today[orders.supply])
    given = record.as_frame()
    return Morning(state, orders, done, tuple(past), placed.totals(case.shape[:2]).sum(axis=0), given)


def _exceeds(amounts: Array, limits: Array | float) -> Array:
    return np.asarray(amounts - limits > TOLERANCE * (1 + np.abs(amounts)))


class _Books:
    """Turns a record's days into entries. It refuses rows that contradict each other, and notes what it assumes."""

    def __init__(self, season: Season, record: Record) -> None:
        self._season = season
        self._case = season.case
        self._record = record
        self._assumed: dict[str, Array] = {}

    def past_day(self, t: int, state: State) -> Entries:
        """What happened on the record's day `t`, from the `state` of that morning."""
        demand, from_stock, shortage = (
            self._stated(name, t) for name in ("demand", "from_stock", "shortage")
        )
        needed = self._season.demand(self._record.first + t)
        entries = replace(self._listed(t, state), demand=np.where(np.isnan(demand), needed, demand))
        self._note("other use", t, _exceeds(np.abs(entries.demand - needed), TOLERANCE * needed))

        # The rows for orders on their way say nothing of the use on their day.
        says_use = (
            ~np.isnan(demand) | ~np.isnan(shortage) | (entries.from_stock + entries.shipped.sum(axis=0) > 0)
        )
        if all(self._record.table.column(name) is None for name in ("demand", "shortage")):
            says_use |= ~np.isnan(from_stock)
        is_absent = (self._record.rows[..., t] == MISSING) & (needed > 0)
        self._note("unrecorded", t, ~says_use & (is_absent | _exceeds(entries.lacking(state), 0)))
        entries = entries.meeting_need(self._case, state, ~says_use)

        unexplained = np.nan_to_num(entries.lacking(state) - shortage)
        is_unexplained = _exceeds(unexplained, TOLERANCE * entries.demand)
        self._note("unexplained", t, is_unexplained)
        entries = entries.with_own_stock(state, unexplained * is_unexplained)
        entries = self._with_loans_covered(entries, t, state)
        lacking = np.maximum(entries.lacking(state), 0) * _exceeds(entries.lacking(state), 0)
        is_stored = np.array([rule.is_stored for rule in self._case.rules])
        return replace(entries, shortage=np.fmax(lacking, shortage * is_stored))

    def today(self, t: int, state: State) -> Entries:
        """What has happened today, with any use beyond the patients' need as its demand."""
        needed = self._season.demand(0)
        beyond = np.nan_to_num(self._stated("demand", t) - needed)
        is_reused = np.array([rule.is_reused for rule in self._case.rules])
        differs = _exceeds(np.abs(beyond), TOLERANCE * needed)
        is_used = differs & (beyond > 0) & ~is_reused
        self._note("other use", t, is_used)
        self._note("too early", t, differs & ~is_used)
        entries = self._with_loans_covered(self._listed(t, state), t, state)
        entries = entries.with_own_stock(state, (beyond - state.shelf - entries.delivered) * is_used)
        if (entries.delivered != entries.purchased).any():
            notice(
                f"{self._record.table.source}: its rows of today have happened, and what follows comes on top of them."
            )
        return replace(entries, demand=np.clip(state.shelf + entries.delivered, 0, beyond * is_used))

    def say_what_is_assumed(self) -> None:
        """One notice for each kind of assumption."""
        texts = {
            "unrecorded": "lists no deliveries for {days}, of {cells}. The hospitals are assumed to have used what "
            "their patients needed, from their own stock and then from the nearest warehouse.",
            "other use": "has another demand than the patients' need on {days}, for {cells}. "
            "It is taken as the real use.",
            "too early": "has another demand than the patients' need on {days}, for {cells}. "
            "Today is planned for that need.",
            "unexplained": "lists too few deliveries for its demand and shortage on {days}, for {cells}. The rest is "
            "taken from the hospital's own stock, and is a shortage where there was none left.",
            "unnamed": "does not name the warehouse on {days}, for {cells}. "
            "It is taken to be the nearest one with stock.",
        }
        for kind, where in self._assumed.items():
            if where.any():
                days = [self._label(t) for t in np.flatnonzero(where.any(axis=(0, 1))).tolist()]
                words = listed(days).replace("'", "")
                cells = named_cells(self._case, np.asarray(where.any(axis=2)))
                notice(f"{self._record.table.source} {texts[kind].format(days=words, cells=cells)}")

    def _note(self, kind: str, t: int, where: Array) -> None:
        self._assumed.setdefault(kind, np.zeros(self._record.rows.shape, bool))[..., t] = where

    def _stated(self, name: str, t: int) -> Array:
        return self._record.amounts[name][..., t]

    def _label(self, t: int) -> str:
        return self._season.timeline.label(self._record.first + t)

    def _listed(self, t: int, state: State) -> Entries:
        """The deliveries of day `t`, each from a stock that had them."""
        case = self._case
        names = "purchased", "donated", "from_stock", "borrowed", "lent"
        amounts = {name: np.nan_to_num(self._stated(name, t)) for name in names}
        entries = Entries.of(case, shipped=np.nan_to_num(self._record.shipped[..., t]), **amounts)
        entries = self._with_warehouses_named(entries, t, state)

        # To a hospital, its shelf is its own stock too.
        there = state.stock + np.pad(state.shelf, ((0, len(case.warehouses)), (0, 0)))
        overdrawn = np.argwhere(_exceeds(entries.drawn, there))
        if len(overdrawn):
            place, j = overdrawn[0]
            i = (
                place
                if place < len(case.hospitals)
                else entries.shipped[place - len(case.hospitals), :, j].argmax().item()
            )
            raise self._record.error(
                f"{entries.drawn[place, j]:,.10g} of {case.supplies[j]} are taken from the stock of "
                f"{case.places[place]} on {self._label(t)}, but only {there[place, j]:,.10g} were left. "
                "Correct the record or the plan, or start from a count with --stock.",
                i,
                j,
                t,
            )
        return replace(entries, from_stock=np.minimum(entries.from_stock, state.stock[: len(case.hospitals)]))

    def _with_warehouses_named(self, entries: Entries, t: int, state: State) -> Entries:
        """What `from_warehouse` has beyond the columns of single warehouses comes from the others."""
        case = self._case
        total = self._stated("from_warehouse", t)
        is_open = np.isnan(self._record.shipped[..., t])
        unnamed = np.nan_to_num(total - entries.shipped.sum(axis=0))
        is_unnamed = _exceeds(unnamed, TOLERANCE * np.nan_to_num(total))
        self._note("unnamed", t, is_unnamed)
        completed = entries.with_shipments(case, state, unnamed * is_unnamed, is_open)
        wrong = np.argwhere(_exceeds(np.abs(total - completed.shipped.sum(axis=0)), TOLERANCE * total))
        if not len(wrong):
            return completed
        i, j = wrong[0]
        named = [
            f"{name} is {entries.shipped[w, i, j]:,.10g}"
            for w, name in enumerate(warehouse_columns(case))
            if not is_open[w, i, j]
        ]
        if named:
            fault = f"from_warehouse is {total[i, j]:,.10g}, but {' and '.join(named)}. Make them agree."
        else:
            fault = (
                f"{case.hospitals[i]} gets more of {case.supplies[j]} on {self._label(t)} than the warehouses "
                "within its reach had left. Correct the record or the plan."
            )
        raise self._record.error(fault, i, j, t)

    def _with_loans_covered(self, entries: Entries, t: int, state: State) -> Entries:
        """A loan has a lender who had it. What its deliveries and shelf do not cover comes from its stock."""
        case = self._case
        lent = entries.lent.sum(axis=0)
        borrowed = entries.borrowed.sum(axis=0)
        unequal = np.flatnonzero(_exceeds(np.abs(lent - borrowed), TOLERANCE * lent))
        if len(unequal):
            j = unequal[0]
            raise self._record.error(
                f"on {self._label(t)} the hospitals have lent {lent[j]:,.10g} of {case.supplies[j]} and borrowed "
                f"{borrowed[j]:,.10g}. Make the columns lent and borrowed agree.",
                int((entries.lent + entries.borrowed)[:, j].argmax()),
                j,
                t,
            )
        entries = entries.with_own_stock(state, -state.shelf - entries.delivered)
        uncovered = np.argwhere(_exceeds(entries.lent, state.shelf + entries.delivered + entries.lent))
        if len(uncovered):
            i, j = uncovered[0]
            fault = f"{case.hospitals[i]} lends more of {case.supplies[j]} on {self._label(t)} than it had."
            raise self._record.error(f"{fault} Correct the record or the plan.", i, j, t)
        return entries
