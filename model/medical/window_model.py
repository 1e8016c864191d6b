"""The Pyomo model of one supply over some periods, compiled once for every morning.

It is the model of a case whose days are those periods. The morning's state and the demand are variables in it
whose values are given, so that another morning changes nothing but bounds and costs.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.medical.accounts import PENALTY
from epistock.model.medical.compiled import CompiledModel
from epistock.model.medical.decision import check_decidable
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.model.medical.scenarios import Scenarios
from epistock.model.medical.service import stated_penalties
from epistock.model.medical.state import State
from epistock.model.penalties.penalty import Penalty

_GIVEN = "arriving", "needed", "waiting"


class Amounts(NamedTuple):
    """What a morning gives the model."""

    stock: Array
    """By hospital, and then by warehouse."""
    waiting: Array
    """Each hospital's backlog."""
    arriving: Array
    """Hospital x period: the shelf, and the earlier orders."""
    needed: Array
    """Scenario x hospital x period."""
    for_sale: Array
    """Scenario x period of arrival."""
    on_offer: Array
    """Scenario x period: the donations."""
    lengths: Array
    """The days in each period."""


class WindowModel:
    """The rows and columns of one `supply` of the problem, with the warehouses that are `stocked`."""

    def __init__(self, problem: MedicalProblem, supply: int, periods: int, stocked: Array) -> None:
        case = _case_of(problem.instance, supply, periods, stocked)
        price = float(case.prices.max()) or 1.0
        model = _compiled(
            case, stated_penalties(problem.instance, problem.penalties)[supply], problem.mu, price
        )
        self.days = case.days
        self.form = model.form
        check_decidable(self.form, *_GIVEN)
        columns = self.form.layout.columns
        rows = self.form.layout.rows
        self.matrix = self.form.matrix(0)
        self.is_free = ~columns.mask(*_GIVEN) & (np.arange(len(columns)) >= self.form.plan_size)
        """Whether each column is to be decided."""

        cells = case.axes("hospital", "day")
        own = columns.grid("storage", case.axes("hospital"))
        self._given = {
            "stock": np.append(own, columns.grid("warehouse_stock", case.axes("warehouse"))),
            "waiting": columns.grid("waiting", case.axes("hospital")),
            "arriving": columns.grid("arriving", cells),
            "needed": columns.grid("needed", cells),
        }
        self._for_sale = rows.grid("purchase_limit", case.axes("day"))
        self._on_offer = rows.grid("donation_limit", case.axes("day"))
        self._period = columns.along("day", case.days)
        # A penalty's threshold is an amount a day, and a period's shortage is that of all its days.
        self._thresholds = np.flatnonzero(
            rows.mask("unmet_covers_shortage") & (not case.rules[0].deliveries_accumulate)
        )
        self._threshold_period = rows.along("day", case.days)[self._thresholds]
        self._read_costs(model, price)
        self._per_shortage = np.zeros(len(columns))
        """The price that stands for a service level. The penalty's weights do not apply to it."""
        unmet = columns.grid("unmet", {**cells, "piece": [0]})
        self._per_shortage[unmet] = (problem.shortage_prices or {}).get(case.supplies[0], 0)
        self._capped: Array | None = None
        """The shortages that the demand bounds: hospital x period."""
        if self._can_fold_shelves(model):
            self._fold_shelves(case)

    def bounds(self, amounts: Amounts) -> tuple[Array, Array, Array]:
        """The columns' upper bounds, and the rows' lower and upper ones, each by scenario."""
        form = self.form
        given = np.zeros((len(amounts.needed), len(self.is_free)))
        for name, columns in self._given.items():
            given[:, columns] = getattr(amounts, name)
        taken = (self.matrix @ given.T).T
        days = np.ones(taken.shape[1])
        days[self._thresholds] = amounts.lengths[self._threshold_period]
        row_upper = days * form.row_upper[0] - taken
        row_upper[:, self._for_sale] = amounts.for_sale
        row_upper[:, self._on_offer] = amounts.on_offer
        upper = np.tile(form.upper[0], (len(given), 1))
        if self._capped is not None:
            upper[:, self._capped] = amounts.needed
        return upper, days * form.row_lower[0] - taken, row_upper

    def costs(self, prices: Array, weights: Array, counts: Array, lengths: Array) -> Array:
        """Scenario x column. The arguments are by period.

        Args:
            prices: Those of each scenario.
            weights: What a unit of shortage weighs in the penalty.
            counts: What it would weigh if all days weighed 1.
        """
        period = self._period
        lacking = self._per_weight * weights[period] + self._per_shortage * counts[period]
        return np.asarray(
            self._per_unit + lacking + self._per_day * lengths[period] + self._per_price * prices[:, period]
        )

    def _read_costs(self, model: CompiledModel, price: float) -> None:
        """Split the costs into those that go with the price, with the penalty's weight, and with the days held."""
        parts = {cost.name: form.cost[0] for cost, form in model.costs.items()}
        free, priced = self.form.cost
        self._per_price = (priced - free) / price
        self._per_weight = parts[PENALTY.name]
        other = free - self._per_weight
        self._per_day = np.where(
            self.form.layout.columns.mask("on_shelf"), other - parts.get("salvage", 0), 0
        )
        self._per_unit = other - self._per_day

    def _can_fold_shelves(self, model: CompiledModel) -> bool:
        """Whether what is taken from a shelf is the demand less one shortage, and has no other part to play."""
        pieces = model.penalties[0].pieces
        is_plain = len(pieces) == 1 and not pieces[0].threshold(1) and not self.form.convex
        taken = self.form.layout.columns.find("from_shelf")
        is_in_two_rows = 0 < self.matrix[:, taken].nnz == 2 * len(taken)
        is_daily = not model.case.rules[0].demand_accumulates
        return is_plain and is_daily and is_in_two_rows and not self.form.cost[:, taken].any()

    def _fold_shelves(self, case: Instance) -> None:
        """Subtract each equation (30) from its shelf's balance. That halves the rows, and the solver's time."""
        columns = self.form.layout.columns
        rows = self.form.layout.rows
        cells = case.axes("hospital", "day")
        covers = rows.grid("unmet_covers_shortage", cells).ravel()
        balances = rows.grid("shelf_balance", cells).ravel()
        folding = sparse.eye_array(len(rows), format="lil")
        folding[balances, covers] = -1
        folding[covers, covers] = 0
        self.matrix = sparse.csr_array(folding.tocsr() @ self.matrix)
        self.matrix.eliminate_zeros()
        self._capped = columns.grid("unmet", cells)
        self.is_free &= ~columns.mask("from_shelf")
        if case.rules[0].is_stored:  # nobody takes more than is needed from a shelf on which it keeps
            self.is_free &= ~columns.mask("unmet_slack")


def _compiled(case: Instance, penalty: Penalty, mu: float, price: float) -> CompiledModel:
    """The model of a window's `case` in two scenarios: one in which it is free, and one in which it has a `price`."""
    prices = np.multiply.outer([0, price], np.ones(case.prices.shape))
    scenarios = Scenarios.of(case, np.zeros((2, *case.patients.shape)), prices=prices)
    # An order for each period makes the model hold a variable for each arrival.
    start = replace(State.before(case), on_order=np.ones(case.shape))
    return MedicalProblem(case, scenarios, (penalty,), mu, _give_demand, first_morning=start).compiled


def _case_of(case: Instance, supply: int, periods: int, stocked: Array) -> Instance:
    """The case for one supply, with 1 in place of the amounts that change from day to day.

    It has no lead time, since a window moves each order's price and limit to the period of its arrival.
    """
    only = [supply]
    numbers: dict[str, Any] = {
        **dict.fromkeys(("storage_limit", "capacities", "opening_costs", "warehouse_capacities"), 0),
        **dict.fromkeys(("demand_per_patient", "patients", "purchase_limits", "donation_limits"), 1),
        "prices": case.prices[supply].max(),
    }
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
        warehouses=tuple(case.warehouses[w] for w in np.flatnonzero(stocked)),
        warehouse_distances=case.warehouse_distances[stocked],
        warehouse_prices=case.warehouse_prices[stocked][:, only],
        **numbers,
    )


def _give_demand(m: Any) -> None:
    """Put variables in the place of the demand, and of the backlog with which the morning begins."""
    import pyomo.environ as pyo

    m.needed = pyo.Var(m.cells, initialize=0)
    m.waiting = pyo.Var(m.hospitals)
    for i, j, t in m.cells:
        m.demand[i, j, t].expr = m.needed[i, j, t]
        m.shortage[i, j, t].expr += m.waiting[i]
