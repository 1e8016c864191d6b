"""One supply's problem on one day, cut from the compiled model.

Past decisions are constants. Today's are the first stage, which all forecast scenarios share. Later days are
the second stage, and those far ahead are merged into longer periods, so that a long horizon adds little work.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.medical.daily_model import DailyModel
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.program import Program

_GROWTH = 0.4
"""A period is about this share as long as it lies ahead."""
_SINGLE_DAYS = 24
"""Merging hides peaks, and saves little in a small case. So this many hospital-days come before it starts."""
_TIE_BREAK = 1e-6
"""Nothing is delivered today that can wait, and nobody waits who can be served. This share of the highest price
is added to the costs to that end."""


def periods(count: int, lead: int, hospitals: int) -> Array:
    """The period of each of `count` days from today. The day on which today's orders arrive is a period."""
    starts = list(range(1 + _SINGLE_DAYS // hospitals))
    while starts[-1] < count:
        starts.append(starts[-1] + 1 + int(_GROWTH * starts[-1]))
    return np.searchsorted(np.union1d(starts, [lead, lead + 1]), np.arange(count), "right") - 1


class DayProblem:
    """What all paths with the same `plan` share. It looks `horizon` days beyond the arrival of today's orders.

    In a period, the columns of a series take one value, and the rows of a series are added up.
    """

    def __init__(self, model: DailyModel, plan: Array, supply: int, today: int, horizon: int) -> None:
        self.model, self.supply, case = model, supply, model.case
        lead, days = int(case.lead_periods[supply]), len(case.days)
        # The last entry is for the day -1.
        period = np.pad(periods(days - today, lead, len(case.hospitals)), (today, 1))
        is_in_sight = (model.supply == supply) & (model.day <= today + lead + horizon)
        self.is_past = ((model.decided < today) | (model.day < 0)).astype(float)

        # A shipment is a sum over the days, so it has a part today and a part later.
        is_stocked = model.stock(model.start(plan))[len(case.hospitals) :, supply] > 0
        shipments = model.shipments[is_stocked[np.nonzero(model.routes)[0]], supply]
        self.today = np.append(np.flatnonzero(is_in_sight & (model.decided == today)), shipments)
        """The model's columns that make up the first stage."""
        later = np.flatnonzero(is_in_sight & (model.decided > today))
        groups = _numbered(model.series[later], period[model.day[later]])
        groups = np.append(groups, groups.max(initial=-1) + 1 + np.arange(len(shipments)))
        members = np.concatenate([self.today, later, shipments])
        groups = np.append(np.arange(len(self.today)), len(self.today) + groups)
        self.merge = _indicator(groups, members, len(model.day))
        """Column here x column of the model."""
        self.first = members[np.unique(groups, return_index=True)[1]]

        is_kept = (model.row_supply == supply) & (abs(model.matrix) @ self.merge.sum(axis=0) > 0)
        rows = np.flatnonzero(is_kept & (model.is_limit | (model.row_day <= today + lead + horizon)))
        add = _indicator(_numbered(model.row_series[rows], period[model.row_day[rows]]), rows, len(is_kept))
        # What a hospital draws today must be covered by today's shipments alone.
        covers = np.flatnonzero((model.matrix[:, shipments] < 0).sum(axis=1))
        again = _indicator(np.arange(len(covers)), covers, len(is_kept))
        is_today = sparse.diags_array((np.arange(len(self.first)) < len(self.today)).astype(float))
        parts = add @ model.matrix @ self.merge.T, again @ model.matrix @ self.merge.T @ is_today
        self.entries, add = sparse.coo_array(sparse.vstack(parts)), sparse.vstack([add, again], format="csr")
        self.entries.eliminate_zeros()
        self.rows, self.is_limit = add @ model.matrix, add @ model.is_limit > 0
        self.right_side, self.cost = model.row_upper.then(add), model.cost.then(self.merge)

        has_cell = model.cell[members] >= 0
        cells = _indicator(groups[has_cell], model.cell[members[has_cell]], model.unmet.size)
        cells.resize(len(self.first), model.unmet.size)
        self.demand = model.demand.then(sparse.diags_array(1 / self.merge.sum(axis=1)) @ cells)
        is_shortage = np.isin(self.first, model.unmet)
        self.shortages = np.flatnonzero(is_shortage & np.isin(model.day[self.first], [today, today + lead]))
        """The columns of the shortages that today's decisions settle."""
        deliveries = [*model.deliveries[:, :, supply].ravel(), *shipments]
        self.tie_break = np.isin(self.first, deliveries).astype(float)
        self.tie_break[is_shortage] = 3  # more than to ship and draw a unit
        self.tie_break[len(self.today) :] = 0

    def pose(self, point: Array, data: Array, probability: Array) -> tuple[Program, Array, Array]:
        """The extensive form after the decisions in `point`, for `data` (datum x forecast scenario).

        Also returns its columns for the shortages that today's decisions settle, and their demands.
        """
        model, size, count = self.model, len(self.today), len(probability)
        upper = self.right_side(data).T - self.rows @ (point * self.is_past)
        upper[:, self.is_limit] = np.maximum(upper[:, self.is_limit], 0)  # rounding may overdraw a stock
        cost, demand = self.cost(data).T, self.demand(data).T
        weights = [self.merge[:, term.columns] @ term.weight[0] for term in model.form.convex]
        highest = max(np.max(each / np.diff(self.merge.indptr)) for each in (cost, *weights))

        def shared(values: Array) -> Array:
            return np.broadcast_to(values, (count, len(values)))

        form = MatrixForm(
            plan_size=size,
            probability=probability,
            constant=np.zeros(count),
            cost=cost + _TIE_BREAK * (highest or 1.0) * self.tie_break,
            lower=shared(model.form.lower[0, self.first]),
            upper=shared(model.form.upper[0, self.first]),
            integer=np.zeros(len(self.first), bool),
            entry_rows=self.entries.row,
            entry_columns=self.entries.col,
            entry_values=shared(self.entries.data),
            row_lower=np.where(self.is_limit, -np.inf, upper),
            row_upper=upper,
            column_names=self.first,
            row_names=self.is_limit,
        )
        program, convex = form.extensive(), []

        def spread(columns: Array, *tables: Array) -> list[Array]:
            """The places of `columns` in the extensive form, where today's occur once, and the tables' values."""
            places = columns + (columns >= size) * form.recourse_size * np.arange(count)[:, None]
            places, at = np.unique(places, return_index=True)
            return [places, *(table[:, columns].ravel()[at] for table in tables)]

        chance = np.where(np.arange(len(self.first)) < size, 1.0, probability[:, None])
        for term, weight in zip(model.form.convex, weights, strict=True):
            if len(columns := np.flatnonzero(np.isin(self.first, term.columns))):
                at, weight, of_term, most = spread(columns, chance * weight, demand, self._most_lacking(data))
                program.upper[at] = most
                convex.append(replace(term, columns=at, weight=weight, demand=of_term))
        shortages, needs = spread(self.shortages, demand)
        return replace(program, convex=tuple(convex)), shortages, needs

    def _most_lacking(self, data: Array) -> Array:
        """A bound that keeps a nonlinear penalty finite and cuts nothing off: scenario x column."""
        case = self.model.case
        demand = self.model.demand(data).T.reshape(-1, *case.shape)[:, :, self.supply]
        hospital = np.unravel_index(np.maximum(self.model.cell[self.first], 0), case.shape)[0]
        return 1.1 * case.rules[self.supply].need(demand).max(axis=2)[:, hospital] + 1


def _numbered(series: Array, period: Array) -> Array:
    """0, 1, 2, ... for the distinct pairs."""
    return np.unique(series * (period.max(initial=0) + 1) + period, return_inverse=True)[1]


def _indicator(groups: Array, members: Array, width: int) -> sparse.csr_array:
    """Group x member, with ones."""
    return sparse.csr_array((np.ones(len(groups)), (groups, members)), (groups.max(initial=-1) + 1, width))
