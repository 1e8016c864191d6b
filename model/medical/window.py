"""One supply's problem over the days ahead, in which today's decisions are the first stage.

All scenarios of a forecast share them. The matrix is the same on every morning, so a solver can start from
yesterday's basis.
"""

from dataclasses import dataclass, replace
from hashlib import blake2b

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.medical.accounts import PAPER_FLOWS, PURCHASED, SHIPPED, TRANSFERRED
from epistock.model.medical.periods import Periods, period_of_each_day
from epistock.model.medical.problem import MedicalProblem
from epistock.model.medical.state import State
from epistock.model.medical.window_model import Amounts, WindowModel
from epistock.model.penalties.term import SMOOTHING_REACH
from epistock.model.two_stage.layout import NOWHERE, Labels
from epistock.model.two_stage.program import ConvexTerm, Program

_URGENCY = 0.01
"""A shortage that later orders cannot prevent weighs this share more than a later one, and today's twice this.
So nobody goes without while another hospital fills its shelf, only to save a little transport."""
_READ = *(flow.variable for flow in (*PAPER_FLOWS, SHIPPED, TRANSFERRED)), "from_shelf", "unmet"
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

    def used(self, point: Array, demand: Array) -> Array:
        """What each hospital takes from its shelf today, against this `demand`."""
        if (self._today["from_shelf"] == NOWHERE).all():  # the window has folded it into the shortage
            return np.asarray(demand - self.amounts("unmet", point))
        return self.amounts("from_shelf", point)

    def holding(self, variable: str, amounts: Array) -> "DayProgram":
        """This program with today's values of a variable fixed."""
        columns = self._today[variable]
        lower = self.program.lower.copy()
        upper = self.program.upper.copy()
        for bounds in (lower, upper):
            bounds[columns[columns != NOWHERE]] = amounts[columns != NOWHERE]
        return replace(self, program=replace(self.program, lower=lower, upper=upper))


class Window:
    """One `supply` of the problem, for outlooks of up to `days` days, with the warehouses that are `stocked`."""

    def __init__(self, problem: MedicalProblem, supply: int, days: int, stocked: Array) -> None:
        case = problem.instance
        self._case = case
        self._supply = supply
        self._stocked = stocked
        self._rule = case.rules[supply]
        self._mu = problem.mu
        self._lead = int(case.lead_periods[supply])
        self._count = self._periods_in(days)
        self._arrival = self._periods_in(self._lead + 1) - 1
        """The period in which today's orders arrive."""
        self._model = WindowModel(problem, supply, self._count, stocked)
        self._form = self._model.form
        self._labels = self._form.layout.columns
        self._period = self._labels.along("day", self._model.days)
        self._hospital = self._labels.along("hospital", case.hospitals)
        self._split_columns()
        self._split_rows()
        self._frames: dict[int, DayProgram] = {}

    def serves(self, days: int, stocked: Array) -> bool:
        """Whether it suits a morning. Only a linear program may have empty periods and warehouses."""
        needed = self._periods_in(days)
        if self._form.convex:
            return needed == self._count and np.array_equal(stocked, self._stocked)
        return needed <= self._count and not (stocked & ~self._stocked).any()

    def _periods_in(self, days: int) -> int:
        return int(self._period_of_each(days)[-1]) + 1

    def _period_of_each(self, days: int) -> Array:
        return period_of_each_day(days, self._lead, len(self._case.hospitals), self._rule.is_reused)

    # What all mornings share.

    def _split_columns(self) -> None:
        """Find the columns of the two stages. A shipment has no day, so it has a part in each."""
        labels = self._labels
        decided = self._period - np.where(labels.mask(PURCHASED.variable), self._arrival, 0)
        is_shipment = labels.mask(SHIPPED.variable)
        self._first = np.flatnonzero(self._model.is_free & ((decided == 0) | is_shipment))
        self._later = np.flatnonzero(self._model.is_free & ((decided > 0) | is_shipment))

    def _split_rows(self) -> None:
        """Find the rows of the two stages. What a hospital draws today must be covered by today's shipments."""
        entries = abs(self._model.matrix)
        is_later = entries[:, self._later].sum(axis=1) > 0
        is_first = (entries[:, self._first].sum(axis=1) > 0) & ~is_later
        if self._stocked.any():
            is_first |= self._form.layout.rows.mask("stock_limit")
        self._first_rows = np.flatnonzero(is_first)
        self._later_rows = np.flatnonzero(is_later)

    def _frame(self, scenarios: int) -> DayProgram:
        """The extensive form without a morning's numbers: today's rows and columns, and then each scenario's."""
        today = self._model.matrix[self._first_rows][:, self._first]
        later = self._model.matrix[self._later_rows]
        linking = sparse.vstack([later[:, self._first]] * scenarios)
        blocks = sparse.block_diag([later[:, self._later]] * scenarios)
        matrix = sparse.csr_array(sparse.block_array([[today, None], [linking, blocks]]))
        columns = np.append(self._first, np.tile(self._later, scenarios))
        unset = np.zeros(0)
        program = Program(
            cost=unset,
            lower=self._form.lower[0, columns],
            upper=unset,
            integer=np.zeros(len(columns), bool),
            matrix=matrix,
            row_lower=unset,
            row_upper=unset,
        )
        is_settled = self._labels.mask("unmet") & np.isin(self._period, [0, self._arrival])
        first = self._labels.take(self._first)
        places = {
            variable: first.grid(variable, self._case.axes(*_PLACES.get(variable, ["hospital"])))
            for variable in _READ
        }
        reluctance = np.pad(_reluctance(first), (0, len(columns) - len(first)))
        return DayProgram(program, np.flatnonzero(is_settled[columns]), unset, reluctance, places)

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
        if scenarios not in self._frames:
            self._frames[scenarios] = self._frame(scenarios)
        frame = self._frames[scenarios]
        periods = Periods(self._period_of_each(days), self._count)
        upper, row_lower, row_upper = self._model.bounds(self._amounts(state, outlook, periods))
        weights = self._weights(outlook.penalty_weights, periods)
        counts = self._weights(np.ones(days), periods)
        costs = self._model.costs(self._prices(outlook, periods), weights, counts, periods.lengths)
        chance = np.append(np.ones(len(self._first)), np.repeat(outlook.probability, len(self._later)))
        program = replace(
            frame.program,
            cost=chance * self._by_column(costs),
            upper=self._by_column(upper),
            row_lower=self._by_row(row_lower),
            row_upper=self._by_row(row_upper),
        )
        demand = self._by_column((outlook.demand @ periods.means)[:, self._hospital, self._period])
        if self._form.convex:
            most = self._rule.need(outlook.demand).max() + abs(state.backlog[:, self._supply]).max()
            program = self._with_curves(program, outlook, periods, chance, demand, 1.1 * most + 1)
        return replace(frame, program=program, demand=demand[frame.shortages])

    def _amounts(self, state: State, outlook: Outlook, periods: Periods) -> Amounts:
        j = self._supply
        hospitals, days = outlook.demand.shape[1:]
        adding = periods.lasting_sums if self._rule.deliveries_accumulate else periods.sums
        for_sale, on_offer = self._limits(state, outlook)
        stock = np.maximum(state.stock[:, j], 0)  # rounding may overdraw it
        return Amounts(
            stock=np.append(stock[:hospitals], stock[hospitals:][self._stocked]),
            waiting=state.backlog[:, j],
            arriving=np.maximum(state.certain_deliveries(days)[:, j], 0) @ adding,
            needed=outlook.demand @ (periods.means if self._rule.is_reused else adding),
            for_sale=self._on_arrival(for_sale) @ adding,
            on_offer=on_offer @ adding,
            lengths=periods.lengths,
        )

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

    def _prices(self, outlook: Outlook, periods: Periods) -> Array:
        """Scenario x period of arrival: the mean over the days on which anything is for sale."""
        is_open = self._on_arrival(outlook.purchase_limits > 0)
        total = (is_open * self._on_arrival(outlook.prices)) @ periods.sums
        count = is_open @ periods.sums
        # What arrives late in a period may count for the next, also if nothing is for sale in that one.
        return np.where(count > 0, total / np.maximum(count, 1), outlook.prices.max())

    def _weights(self, daily: Array, periods: Periods) -> Array:
        """What a unit of each period's shortage weighs. A backlog, or a missing machine, lasts all its days."""
        weights = daily @ (periods.sums if self._rule.deliveries_accumulate else periods.means)
        if not self._form.convex:  # a curve spreads a shortage by itself
            ahead = np.arange(self._count)
            weights *= 1 + _URGENCY * (ahead <= self._arrival) + _URGENCY * (ahead == 0)
        return np.asarray(weights)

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


def _reluctance(today: Labels) -> Array:
    """A cost for each of today's columns. No two are equal, so one choice is best wherever a solver starts."""
    names = (f"{today.family_of(n).name}{index}" for n, index in enumerate(today.indices))
    spread = np.array([blake2b(name.encode(), digest_size=4).digest() for name in names]).view("<u4") / 2**32
    # A shortage outweighs shipping, drawing and lending a unit.
    return np.asarray(
        np.where(today.mask("unmet"), 5, ~today.mask("from_shelf", "on_shelf")) * (1 + spread / 5)
    )
