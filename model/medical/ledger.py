"""A solution's flows, added up by account. Whatever flow a component declares is entered here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.medical.accounts import FROM_STOCK, SHIPPED, Delivered, Flow, Stock
from epistock.model.medical.compiled import Columns, CompiledModel
from epistock.model.medical.shipments import Shipments
from epistock.model.medical.state import Movements, State
from epistock.model.two_stage.layout import NOWHERE

_TRACE = 1e-9
"""An amount below this share of its supply's peak demand is left over from a solver's tolerance."""


class Entry(NamedTuple):
    """One end of a flow."""

    flow: Flow
    end: Stock | Delivered
    sign: int
    """1 where the flow joins, and -1 where it leaves."""


@dataclass(frozen=True, eq=False)
class Ledger:
    """The flows of a solution whose second stage `columns` reads."""

    model: CompiledModel
    start: State
    """The first morning, with the plan's stock."""
    columns: Columns
    probability: Array

    def entries(self, account: type[Stock | Delivered]) -> Iterator[Entry]:
        """The ends of all flows at one kind of account."""
        for flow in self.model.flows:
            for end, sign in ((flow.joins, 1), (flow.leaves, -1)):
                if isinstance(end, account):
                    yield Entry(flow, end, sign)

    def amounts(self, entry: Entry) -> Array:
        """Scenario x place x supply x day. The places of a stock include the warehouses."""
        return self._by_cell(entry, self._values(entry.flow))

    def expected(self, values: Array) -> Array:
        """The mean over the scenarios, which are the first axis."""
        likely = self.probability > 0
        if not likely.all():  # the others' amounts may be NaN
            values = values[likely]
        return np.tensordot(self.probability[likely], values, 1)

    @cached_property
    def shipments(self) -> Shipments:
        """The warehouses' shipments with their days."""
        case = self.model.case
        hospitals = len(case.hospitals)
        own = self.start.stock[:hospitals]
        for entry in self.entries(Stock):
            if entry.flow not in (FROM_STOCK, SHIPPED):
                own = own + entry.sign * self.amounts(entry)[:, :hospitals].sum(axis=3)
        drawn = self.model.read(FROM_STOCK.variable, self.columns)
        totals = np.zeros((len(drawn), len(case.warehouses), *case.shape[:2]))
        w, i, j = self._routes
        totals[:, w, i, j] = self._values(SHIPPED)
        return Shipments(case, totals, drawn, own)

    @cached_property
    def last_state(self) -> State:
        """The expected state on the morning after the last day."""
        case = self.model.case
        stock_change = self._expected_change(Stock)
        delivered = self._expected_change(Delivered)
        demand = self.expected(self.model.demand)
        used = self.model.read("from_shelf", lambda at: self.expected(self.columns(at))[None])[0]
        # The shelves and earlier orders of the first morning are among the model's deliveries.
        state = replace(State.before(case), stock=self.start.stock, backlog=self.start.backlog)
        for t in range(len(case.days)):
            movements = Movements(stock_change[..., t], delivered[..., t], demand[..., t], used[..., t])
            state = state.after(case, movements)
        return state

    def unexplained(self) -> Array | None:
        """The deliveries that the shortages imply and no flow accounts for, or None if there are none.

        A user who rewrites the shortage makes such deliveries. They are scenario x hospital x supply x day.
        """
        model = self.model
        other = np.diff(model.read("on_shelf", self.columns), prepend=0)
        for j, rule in enumerate(model.case.rules):
            need = rule.need(model.demand[:, :, j]) + self.start.backlog[:, j, None]
            cover = need - model.shortage(j, self.columns)
            other[:, :, j] += np.diff(cover, prepend=0) if rule.deliveries_accumulate else cover
        for entry in self.entries(Delivered):
            other -= entry.sign * self.amounts(entry)
        other[np.abs(other) <= self._traces[:, None]] = 0
        return other if np.nan_to_num(other).any() else None

    def listing(self, flow: Flow, scenario_names: Sequence[str]) -> pd.DataFrame:
        """One row for each scenario and each member of the flow's variable that moves something."""
        labels = self.model.form.layout.columns
        items = self._items(flow)
        values = self._values(flow)
        supply = labels.along("supply", self.model.case.supplies)[items]
        scenario, member = np.nonzero(values > self._traces[supply])
        axes = labels.family_of(items[0]).axes
        table = pd.DataFrame(labels.indices[items[member]].tolist(), columns=list(axes))
        table.insert(0, "scenario", np.array(scenario_names, object)[scenario])
        return table.assign(amount=values[scenario, member])

    @cached_property
    def _traces(self) -> Array:
        """By supply, the largest amount that is taken for nothing."""
        return np.asarray(_TRACE * np.maximum(self.model.demand.sum(axis=3).max(axis=(0, 1)), 1))

    @cached_property
    def _routes(self) -> tuple[Array, ...]:
        """The warehouse, hospital and supply of each member of `from_warehouse`."""
        labels = self.model.form.layout.columns
        axes = self.model.case.axes("warehouse", "hospital", "supply")
        return tuple(labels.along(*axis)[self._items(SHIPPED)] for axis in axes.items())

    def _items(self, flow: Flow) -> Array:
        return self.model.form.layout.columns.find(flow.variable)

    def _values(self, flow: Flow) -> Array:
        """Scenario x member of the flow's variable."""
        return self.columns(self._items(flow) - self.model.form.plan_size)

    def _expected_change(self, account: type[Stock | Delivered]) -> Array:
        """What joins less what leaves: place x supply x day."""
        changes = []
        for entry in self.entries(account):
            if entry.flow == SHIPPED:
                w, i, j = self._routes
                values = self.shipments.needed[:, w, i, j]
            else:
                values = self._values(entry.flow)
            changes.append(entry.sign * self._by_cell(entry, self.expected(values)[None])[0])
        return np.asarray(np.sum(changes, axis=0))

    def _by_cell(self, entry: Entry, values: Array) -> Array:
        """Add up the `values` of a flow's members at one of its ends. Those without a day count for the first."""
        case = self.model.case
        labels = self.model.form.layout.columns
        items = self._items(entry.flow)
        places = case.places if isinstance(entry.end, Stock) else case.hospitals
        shape = len(places), len(case.supplies), len(case.days)
        place = labels.along(entry.end.place, places)[items]
        supply = labels.along("supply", case.supplies)[items]
        day = labels.along("day", case.days)[items]
        cells = np.ravel_multi_index((place, supply, np.where(day == NOWHERE, 0, day)), shape)
        adding = sparse.csr_array(
            (np.ones(len(items)), (np.arange(len(items)), cells)), (len(items), np.prod(shape))
        )
        return np.asarray(values @ adding).reshape(-1, *shape)
