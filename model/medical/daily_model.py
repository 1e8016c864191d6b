"""The compiled model, read as a course of days: when each column is decided, and what follows from a decision.

The model is compiled once. No formula is repeated here: new patients and prices only change its numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array, check_values
from epistock.model.errors import InputError
from epistock.model.medical.accounts import PAPER_FLOWS, SHIPPED
from epistock.model.medical.instance import Instance
from epistock.model.medical.plans import Plans
from epistock.model.medical.problem import MedicalProblem
from epistock.model.medical.repair import Repair
from epistock.model.medical.scenarios import Scenarios

TOLERANCE = 1e-6
"""An amount may exceed its limit by this share, as after rounding."""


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

    def checked(self, case: Instance) -> "Decision":
        """The same as arrays of the case's shape."""
        arrays = {}
        for name in (field.name for field in fields(self)):
            axes = case.axes(*["warehouse"] * (name == "shipped"), "hospital", "supply")
            arrays[name] = check_values(name, getattr(self, name), axes, is_limit=name == "used")
        return Decision(**arrays)


@dataclass(frozen=True, eq=False)
class Affine:
    """A table of the model as a function of the random data: constant + slopes @ data."""

    constant: Array
    slopes: sparse.csr_array

    def __call__(self, data: Array) -> Array:
        """Item x scenario, from datum x scenario."""
        return np.asarray(self.constant[:, None] + self.slopes @ data)

    def then(self, matrix: sparse.sparray) -> "Affine":
        """`matrix` times this table."""
        return Affine(matrix @ self.constant, sparse.csr_array(matrix @ self.slopes))


def random_data(patients: Array, prices: Array) -> Array:
    """Datum x scenario, from scenario x class x hospital x day and scenario x supply x day."""
    return np.hstack([patients.reshape(len(patients), -1), prices.reshape(len(prices), -1)]).T


class DailyModel:
    """A `point` has a value for each column: the plan, and all that has been decided so far."""

    def __init__(self, problem: MedicalProblem) -> None:
        if problem.customize:
            raise InputError(
                "A changed model cannot be run day by day, since nothing says on which day its own variables "
                "are decided. Leave customize out."
            )
        self.case = case = problem.instance
        self._penalties, self._is_smoothed = problem.penalties, problem.is_smoothed
        probes, fit = _probing(case)
        compiled = replace(problem, scenarios=probes).compiled
        form, demand = compiled.form, compiled.demand.reshape(len(probes), -1)
        self.row_lower, self.row_upper, self.cost = fit(form.row_lower), fit(form.row_upper), fit(form.cost)
        self.demand = fit(demand)
        self.form, self.matrix = form.select(slice(1)), form.matrix(0)
        self.plans = Plans(case, form.layout.columns.take(np.arange(form.plan_size)))
        self.deliveries = form.plan_size + np.array([compiled.cells(flow.variable) for flow in PAPER_FLOWS])
        """The columns of y, z and s: 3 x hospital x supply x day."""
        self.unmet = form.plan_size + compiled.cells("unmet")
        self.slack = form.plan_size + compiled.cells("unmet_slack")
        self._read_layout()
        self._label_rows()

    def _read_layout(self) -> None:
        """Give each column its cell, supply and day, and the series of days that it belongs to, or else -1."""
        case = self.case
        labels = self.form.layout.columns
        is_recourse = np.arange(len(labels)) >= self.form.plan_size
        own = "unmet", "unmet_slack", "from_shelf", "on_shelf", SHIPPED.variable
        unknown = np.flatnonzero(is_recourse & ~labels.mask(*own, *(flow.variable for flow in PAPER_FLOWS)))
        if len(unknown):
            raise InputError(
                f"This model cannot be run day by day: no policy decides `{labels.family_of(unknown[0]).name}`."
            )
        self.is_storable = np.array([rule.is_stored for rule in case.rules])
        hospital, supply, day = (
            labels.along(*axis) for axis in case.axes("hospital", "supply", "day").items()
        )
        self.supply = np.where(is_recourse, supply, -1)
        self.day = day
        self.decided = np.maximum(self.form.layout.days, -1)
        self.cell = np.where(day >= 0, (hospital * len(case.supplies) + supply) * len(case.days) + day, -1)
        piece = labels.along("piece", range(max(len(penalty.pieces) for penalty in self._penalties)))
        series = np.unique([labels.codes, hospital, supply, piece], axis=1, return_inverse=True)[1].ravel()
        self.series = np.where(day >= 0, series, -1)
        self.routes = np.isfinite(case.warehouse_distances).reshape(-1, len(case.hospitals))
        self.shipments = labels.find(SHIPPED.variable).reshape(-1, len(case.supplies))
        """Route x supply. These columns are sums over the days."""

    def _label_rows(self) -> None:
        """A row's day is the last of its columns'. Rows that span the same series on their days are a series."""
        entries, height = self.matrix.tocoo(), self.matrix.shape[0]

        def most(values: Array, among: Array | slice = slice(None)) -> Array:
            found = np.full(height, -len(self.day))
            np.maximum.at(found, entries.row[among], values[entries.col[among]])
            return found

        self.row_supply, self.row_day = most(self.supply), most(self.day)
        latest = (self.day[entries.col] == self.row_day[entries.row]) & (self.supply[entries.col] >= 0)
        series = np.where(self.series < 0, self.series.max() + 1 + np.arange(len(self.series)), self.series)
        ends = np.column_stack([most(series, latest), most(-series, latest)])
        self.row_series = np.unique(ends, axis=0, return_inverse=True)[1].ravel()
        self.is_limit = np.isinf(self.row_lower.constant)

    def start(self, plan: Array) -> Array:
        """The point before the first day."""
        return np.pad(plan, (0, self.form.recourse_size))

    def carry_out(self, point: Array, day: int, decision: Decision, data: Array) -> Array:
        """`point` after a checked `decision`, with the shelves and shortages that the `data` so far lead to."""
        case, point, (purchased, donated, drawn) = self.case, point.copy(), self.deliveries
        arrival = day + case.lead_periods
        in_time = np.flatnonzero(arrival < len(case.days))
        for j in np.flatnonzero(decision.ordered.any(axis=0) & (arrival >= len(case.days))):
            raise InputError(
                f"{case.supplies[j]} ordered on {case.days[day]} would arrive after the last day."
            )
        for w, i in np.argwhere(decision.shipped.any(axis=2) & ~self.routes):
            raise InputError(f"There is no route from {case.warehouses[w]} to {case.hospitals[i]}.")
        point[purchased[:, in_time, arrival[in_time]]] = decision.ordered[:, in_time]
        point[donated[..., day]] = decision.donated
        point[drawn[..., day]] = decision.from_stock + decision.shipped.sum(axis=0)
        point[self.shipments] += decision.shipped[self.routes]
        if self.is_storable.any():
            used = np.minimum(self.demand(data).reshape(case.shape)[..., day], decision.used)
            if self._is_smoothed:  # a smoothed penalty still falls beyond the demand
                used = np.where(np.isfinite(decision.used), decision.used, used)
            point[self.on_day("from_shelf", day)] = used[:, self.is_storable].ravel()
            Repair(case).balance_shelves(self.form, point[:, None])
        today = replace(self.form, row_lower=self.row_lower(data).T, row_upper=self.row_upper(data).T)
        vars(today)["_derived"] = self.form._derived
        Repair(case).cover_shortages(today, point[:, None])
        return point

    def on_day(self, variable: str, day: int) -> Array:
        """The columns of one of the model's variables on one day."""
        columns = self.form.layout.columns.find(variable)
        return columns[self.day[columns] == day]

    def balance(self, point: Array, demand: Array, supply: int) -> Array:
        """M of one supply, negative for a surplus: hospital x day."""
        excess = point[self.unmet[:, supply]] - point[self.slack[:, supply]]
        return np.asarray(excess + self._penalties[supply].pieces[0].threshold(demand[:, supply]))

    def broken_limits(self, point: Array) -> list[tuple[str, float]]:
        """The names of the second stage's limits that `point` exceeds, and by how much."""
        excess, size = self.matrix @ point - self.row_upper.constant, abs(self.matrix) @ np.abs(point)
        is_broken = self.is_limit & (self.row_supply >= 0) & (excess > TOLERANCE * (size + 1))
        return list(zip(self.form.row_names[is_broken], excess[is_broken].tolist(), strict=True))

    def stock(self, point: Array) -> Array:
        """What has not been drawn yet: hospital or warehouse x supply."""
        case, shipped = self.case, np.zeros((*self.routes.shape, len(self.case.supplies)))
        shipped[self.routes] = point[self.shipments]
        drawn = point[self.deliveries[2]].sum(axis=2) - shipped.sum(axis=0) - case.stock_on_hand
        bought = self.plans.stock(point)
        return np.asarray(np.maximum(bought - np.vstack([drawn, shipped.sum(axis=1)]), 0))


def _probing(case: Instance) -> tuple[Scenarios, Callable[[Array], Affine]]:
    """A few scenarios, and the function that finds a table's slopes from its values in them.

    An item of a table depends on one hospital's patients on two days in a row, or on one price. So it has at
    most one datum in each group of data, as in the estimation of sparse Jacobians (Curtis, Powell and Reid).
    Setting a group to 1 shows the slopes, and setting it to 1, 2, 3, ... shows which datum each belongs to.
    """
    patient_class, _, day = np.indices(case.nominal.shape).reshape(3, -1)
    group = np.append(1 + 2 * patient_class + day % 2, np.zeros(case.prices.size, int))
    ones = (group == np.unique(group)[:, None]).astype(float)
    check = np.random.default_rng(0).uniform(1, 2, len(group))
    data = np.vstack([0 * check, ones, ones * np.arange(1, len(group) + 1), check])
    patients, prices = np.split(data, [case.nominal.size], axis=1)

    def fit(table: Array) -> Affine:
        is_finite = np.isfinite(table[0])
        change = np.subtract(table, table[0], out=np.zeros(table.shape), where=is_finite)
        slopes, numbered = np.split(change[1:-1], 2)
        at = np.nonzero(slopes)
        datum = np.clip(np.round(numbered[at] / slopes[at]) - 1, 0, len(group) - 1).astype(int)
        matrix = sparse.csr_array((slopes[at], (at[1], datum)), (table.shape[1], len(group)))
        if not np.allclose(matrix @ check, change[-1], rtol=1e-6, atol=1e-9 * np.abs(change[-1]).max()):
            raise InputError(
                "This model cannot be run day by day: it mixes the patients of hospitals or days."
            )
        return Affine(np.array(table[0]), matrix)

    shaped = patients.reshape(-1, *case.nominal.shape), None, prices.reshape(-1, *case.prices.shape)
    return Scenarios.of(case, *shaped), fit
