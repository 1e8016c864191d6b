"""One supply's model over the days ahead, compiled once for every morning.

It is the Pyomo model of a case whose days are periods. The morning's state and the demand are variables in it,
whose values are given, so that another morning changes nothing but numbers. Today's decisions are the first
stage, which all scenarios of a forecast share.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.medical.accounts import DONATED, FROM_STOCK, PENALTY, PURCHASED, SHIPPED, TRANSFERRED
from epistock.model.medical.compiled import CompiledModel
from epistock.model.medical.decision import check_decidable
from epistock.model.medical.instance import Instance
from epistock.model.medical.periods import Periods, period_of_each_day
from epistock.model.medical.problem import MedicalProblem
from epistock.model.medical.scenarios import Scenarios
from epistock.model.medical.state import State
from epistock.model.penalties.term import SMOOTHING_REACH
from epistock.model.two_stage.layout import NOWHERE
from epistock.model.two_stage.program import ConvexTerm, Program

_URGENCY = 0.01
"""A shortage that later orders cannot prevent weighs this share more than a later one, and today's twice this.
So nobody goes without while another hospital fills its shelf, only to save a little transport."""
_GIVEN = "arriving", "needed", "waiting"
_PLACES = {SHIPPED.variable: ("warehouse", "hospital"), TRANSFERRED.variable: ("from", "to")}


@dataclass(frozen=True, eq=False)
class Outlook:
    """What is expected of one supply from today on. Today is the same in all scenarios."""

    probability: Array
    demand: Array
    """Scenario x hospital x day."""
    prices: Array
    """Scenario x day, by the day of the order."""
    purchase_limits: Array
    """Scenario x day, by the day of the order."""
    donation_limits: Array
    """Scenario x day."""
    penalty_weights: Array
    """By day."""


@dataclass(frozen=True, eq=False)
class DayProgram:
    """The extensive form of one morning, and what chooses among its optima."""

    program: Program
    shortages: Array
    """The columns of the shortages that today's decisions settle."""
    demand: Array
    """The demand that goes with each of those."""
    reluctance: Array
    """A cost for each column, for ties: nothing moves today that can wait, and nobody waits who can be served."""
    _today: dict[str, Array]

    def amounts(self, variable: str, point: Array) -> Array:
        """Today's values of a variable, by its places."""
        columns = self._today[variable]
        return np.where(columns == NOWHERE, 0, point[columns])

    def holding(self, variable: str, amounts: Array) -> "DayProgram":
        """This program with today's values of a variable fixed."""
        columns = self._today[variable]
        lower = self.program.lower.copy()
        upper = self.program.upper.copy()
        for bounds in (lower, upper):
            bounds[columns[columns != NOWHERE]] = amounts[columns != NOWHERE]
        return replace(self, program=replace(self.program, lower=lower, upper=upper))


class Window:
    """It serves every outlook of up to `days` days for one `supply` of the problem."""

    def __init__(self, problem: MedicalProblem, supply: int, days: int) -> None:
        case = problem.instance
        self._supply = supply
        self._rule = case.rules[supply]
        self._mu = problem.mu
        self._lead = int(case.lead_periods[supply])
        self._hospitals = len(case.hospitals)
        self._count = self._periods_in(days)
        self._price_level = float(case.prices[supply].max()) or 1.0
        self._model = _compiled(problem, supply, self._count, self._price_level)
        self._form = self._model.form
        check_decidable(self._form, *_GIVEN)
        self._labels = self._form.layout.columns
        self._period = self._labels.along("day", self._model.case.days)
        self._arrival = self._periods_in(self._lead + 1) - 1
        """The period in which today's orders arrive."""
        self._split_columns()
        self._split_rows()
        self._read_costs()
        self._matrices: dict[int, sparse.csr_array] = {}

    def serves(self, days: int) -> bool:
        """Whether it suits an outlook of this length. Only a linear program may have empty periods."""
        needed = self._periods_in(days)
        return needed == self._count or (needed < self._count and not self._form.convex)

    def _periods_in(self, days: int) -> int:
        return int(period_of_each_day(days, self._lead, self._hospitals)[-1]) + 1

    # What all mornings share.

    def _split_columns(self) -> None:
        """Find the columns of the two stages. A shipment has no day, so it has a part in each."""
        labels = self._labels
        case = self._model.case
        is_free = ~labels.mask(*_GIVEN) & (np.arange(len(labels)) >= self._form.plan_size)
        decided = self._period - np.where(labels.mask(PURCHASED.variable), self._arrival, 0)
        is_shipment = labels.mask(SHIPPED.variable)
        self._first = np.flatnonzero(is_free & ((decided == 0) | is_shipment))
        self._later = np.flatnonzero(is_free & ((decided > 0) | is_shipment))

        first = labels.take(self._first)
        variables = [flow.variable for flow in (PURCHASED, DONATED, FROM_STOCK, SHIPPED, TRANSFERRED)]
        self._today = {
            variable: first.grid(variable, case.axes(*_PLACES.get(variable, ["hospital"])))
            for variable in (*variables, "from_shelf")
        }
        self._given = {
            name: labels.grid(name, case.axes("hospital", "day")) for name in ("arriving", "needed")
        }
        self._given["waiting"] = labels.grid("waiting", case.axes("hospital"))
        own = labels.grid("storage", case.axes("hospital"))
        self._given["stock"] = np.append(own, labels.grid("warehouse_stock", case.axes("warehouse")))

        # No two columns are equally reluctant, so one choice is the best wherever a solver starts from.
        # A shortage outweighs shipping, drawing and lending a unit.
        self._reluctance = np.where(first.mask("unmet"), 5.0, ~first.mask("from_shelf", "on_shelf"))
        self._reluctance *= np.random.default_rng(0).uniform(1, 1.2, len(first))

    def _split_rows(self) -> None:
        """Find the rows of the two stages. What a hospital draws today must be covered by today's shipments."""
        form = self._form
        self._matrix = form.matrix(0)
        is_later = abs(self._matrix[:, self._later]).sum(axis=1) > 0
        is_first = (abs(self._matrix[:, self._first]).sum(axis=1) > 0) & ~is_later
        if self._model.case.warehouses:
            is_first |= form.layout.rows.mask("stock_limit")
        self._first_rows = np.flatnonzero(is_first)
        self._later_rows = np.flatnonzero(is_later)
        days = self._model.case.axes("day")
        self._limit_rows = {
            name: form.layout.rows.grid(name, days) for name in ("purchase_limit", "donation_limit")
        }
        self._row_period = form.layout.rows.along("day", days["day"])

    def _read_costs(self) -> None:
        """Split the costs into those that go with the price, with the penalty's weight, and with the days held."""
        costs = {cost.name: form.cost[0] for cost, form in self._model.costs.items()}
        free, priced = self._form.cost
        self._per_price = (priced - free) / self._price_level
        self._per_weight = costs[PENALTY.name]
        other = free - self._per_weight
        self._per_day = np.where(self._labels.mask("on_shelf"), other - costs.get("salvage", 0), 0)
        self._per_unit = other - self._per_day

    def _extensive(self, matrix: sparse.csr_array, scenarios: int) -> sparse.csr_array:
        """Today's rows and columns, and then those of each scenario."""
        today = matrix[self._first_rows][:, self._first]
        later = matrix[self._later_rows]
        linking = sparse.vstack([later[:, self._first]] * scenarios)
        blocks = sparse.block_diag([later[:, self._later]] * scenarios)
        return sparse.csr_array(sparse.block_array([[today, None], [linking, blocks]]))

    def _by_column(self, table: Array) -> Array:
        """A table of scenario x column of the model, as a vector of the extensive form."""
        return np.append(table[0, self._first], table[:, self._later])

    def _by_row(self, table: Array) -> Array:
        """A table of scenario x row of the model, as a vector of the extensive form."""
        return np.append(table[0, self._first_rows], table[:, self._later_rows])

    # One morning.

    def pose(self, state: State, outlook: Outlook) -> DayProgram:
        """The program whose optimum has the least expected cost from this morning on."""
        scenarios, _, days = outlook.demand.shape
        periods = Periods(period_of_each_day(days, self._lead, self._hospitals), self._count)
        shape = scenarios, len(self._labels)
        row_lower, row_upper = self._row_bounds(state, outlook, periods)
        if scenarios not in self._matrices:
            self._matrices[scenarios] = self._extensive(self._matrix, scenarios)
        chance = np.append(np.ones(len(self._first)), np.repeat(outlook.probability, len(self._later)))
        program = Program(
            cost=chance * self._by_column(self._costs(outlook, periods)),
            lower=self._by_column(np.broadcast_to(self._form.lower[0], shape)),
            upper=self._by_column(np.broadcast_to(self._form.upper[0], shape)),
            integer=np.zeros(len(chance), bool),
            matrix=self._matrices[scenarios],
            row_lower=self._by_row(row_lower),
            row_upper=self._by_row(row_upper),
        )

        hospital = self._labels.along("hospital", self._model.case.hospitals)
        demand = self._by_column((outlook.demand @ periods.means)[:, hospital, self._period])
        if self._form.convex:
            most = self._rule.need(outlook.demand).max() + abs(state.backlog[:, self._supply]).max()
            program = self._with_curves(program, outlook, periods, chance, demand, 1.1 * most + 1)
        is_settled = self._labels.mask("unmet") & ((self._period == 0) | (self._period == self._arrival))
        shortages = np.flatnonzero(self._by_column(np.broadcast_to(is_settled, shape)))
        reluctance = np.append(self._reluctance, np.zeros(scenarios * len(self._later)))
        return DayProgram(program, shortages, demand[shortages], reluctance, self._today)

    def _row_bounds(self, state: State, outlook: Outlook, periods: Periods) -> tuple[Array, Array]:
        """Scenario x row of the model."""
        j = self._supply
        rule = self._rule
        scenarios, _, days = outlook.demand.shape
        arriving = periods.lasting_sums if rule.deliveries_accumulate else periods.sums
        given = np.zeros((scenarios, len(self._labels)))
        given[:, self._given["stock"]] = np.maximum(state.stock[:, j], 0)  # rounding may overdraw it
        given[:, self._given["waiting"]] = state.backlog[:, j]
        given[:, self._given["arriving"]] = np.maximum(state.certain_deliveries(days)[:, j], 0) @ arriving
        given[:, self._given["needed"]] = outlook.demand @ (periods.means if rule.is_reused else arriving)
        taken = (self._matrix @ given.T).T

        # A penalty's threshold is an amount a day, and a period's shortage is that of all its days.
        has_threshold = self._form.layout.rows.mask("unmet_covers_shortage") & (
            not rule.deliveries_accumulate
        )
        times = np.where(has_threshold, periods.lengths[self._row_period], 1)
        lower = times * self._form.row_lower[0] - taken
        upper = times * self._form.row_upper[0] - taken
        for_sale, on_offer = self._limits(state, outlook)
        upper[:, self._limit_rows["purchase_limit"]] = self._on_arrival(for_sale) @ arriving
        upper[:, self._limit_rows["donation_limit"]] = on_offer @ arriving
        return lower, upper

    def _limits(self, state: State, outlook: Outlook) -> tuple[Array, Array]:
        """The purchase and donation limits, with more than could be used in place of inf."""
        need = (outlook.demand + SMOOTHING_REACH * self._mu).sum(axis=(1, 2)).max()
        plenty = 2 * (need + abs(state.backlog[:, self._supply]).sum())
        limits = outlook.purchase_limits, outlook.donation_limits
        for_sale, on_offer = (np.where(np.isinf(each), plenty, each) for each in limits)
        return for_sale, on_offer

    def _on_arrival(self, by_order_day: Array) -> Array:
        """Scenario x day, moved to the days on which those orders arrive."""
        days = by_order_day.shape[-1]
        return np.hstack([np.zeros((len(by_order_day), self._lead)), by_order_day])[:, :days]

    def _costs(self, outlook: Outlook, periods: Periods) -> Array:
        """Scenario x column of the model."""
        is_open = self._on_arrival(outlook.purchase_limits > 0)
        prices = (is_open * self._on_arrival(outlook.prices)) @ periods.sums
        prices = prices / np.maximum(is_open @ periods.sums, 1)
        # What is ordered late in a period may count for the next, also if nothing is for sale in that one.
        prices = np.where(is_open @ periods.sums > 0, prices, outlook.prices.max())

        is_running = self._rule.deliveries_accumulate
        weights = outlook.penalty_weights @ (periods.sums if is_running else periods.means)
        if not self._form.convex:  # a curve spreads a shortage by itself
            ahead = np.arange(self._count)
            weights *= 1 + _URGENCY * (ahead <= self._arrival) + _URGENCY * (ahead == 0)
        fixed = self._per_weight * weights[self._period] + self._per_day * periods.lengths[self._period]
        return np.asarray(self._per_unit + fixed + self._per_price * prices[:, self._period])

    def _with_curves(
        self, program: Program, outlook: Outlook, periods: Periods, chance: Array, demand: Array, most: float
    ) -> Program:
        """Add the nonlinear penalties. Their columns hold the shortage of a mean day, which is at `most` this."""
        shape = len(outlook.probability), len(self._labels)
        weights = outlook.penalty_weights @ periods.sums
        upper = program.upper.copy()
        days = np.ones(len(self._labels))
        terms = []
        for term in self._form.convex:
            place = np.full(shape, NOWHERE)
            place[:, term.columns] = np.arange(len(term.columns))
            place = self._by_column(place)
            at = np.flatnonzero(place != NOWHERE)
            period = self._period[term.columns]
            weight = (term.weight[0] * weights[period])[place[at]]
            terms.append(ConvexTerm(term.piece, term.mu, at, chance[at] * weight, demand[at]))
            upper[at] = most
            if not self._rule.deliveries_accumulate:
                days[term.columns] = periods.lengths[period]
        matrix = program.matrix @ sparse.diags_array(self._by_column(np.broadcast_to(days, shape)))
        return replace(program, upper=upper, matrix=sparse.csr_array(matrix), convex=tuple(terms))


def _compiled(problem: MedicalProblem, supply: int, periods: int, price: float) -> CompiledModel:
    """The model of one supply in two scenarios: one in which it is free, and one in which it has this `price`."""
    case = _case_of(problem.instance, supply, periods)
    prices = np.broadcast_to(np.array([0, price])[:, None, None], (2, 1, periods))
    scenarios = Scenarios.of(case, np.zeros((2, *case.patients.shape)), prices=prices)
    # An order for each period makes the model hold a variable for each arrival.
    start = replace(State.before(case), on_order=np.ones(case.shape))
    penalties = (problem.penalties[supply],)
    return MedicalProblem(
        case, scenarios, penalties, problem.mu, _make_demand_given, first_morning=start
    ).compiled


def _case_of(case: Instance, supply: int, periods: int) -> Instance:
    """The case for one supply, with 1 in place of all that changes from day to day.

    It has no lead time, since the window moves each order's price and limit to the period of its arrival.
    """
    only = [supply]
    return Instance(
        hospitals=case.hospitals,
        supplies=(case.supplies[supply],),
        days=tuple(f"+{period}" for period in range(periods)),
        kinds=(case.kinds[supply],),
        distance_km=case.distance_km,
        transport_per_km=case.transport_per_km[only],
        reserve_prices=case.reserve_prices[:, only],
        penalties=case.penalties[:, only],
        salvage_value=case.salvage_value[only],
        transfer_distances=case.transfer_distances,
        warehouses=case.warehouses,
        warehouse_distances=case.warehouse_distances,
        warehouse_prices=case.warehouse_prices[:, only],
        prices=np.array(case.prices[supply].max()),
        **dict.fromkeys(("storage_limit", "capacities", "opening_costs", "warehouse_capacities"), _ZERO),
        **dict.fromkeys(("demand_per_patient", "patients", "purchase_limits", "donation_limits"), _ONE),
    )


_ZERO: Any = 0.0
_ONE: Any = 1.0


def _make_demand_given(m: Any) -> None:
    """Put variables in the place of the demand and of the backlog with which the morning begins."""
    import pyomo.environ as pyo

    m.needed = pyo.Var(m.cells, initialize=0)
    m.waiting = pyo.Var(m.hospitals)
    for i, j, t in m.cells:
        m.demand[i, j, t].expr = m.needed[i, j, t]
        m.shortage[i, j, t].expr += m.waiting[i]
