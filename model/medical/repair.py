"""From a nearly feasible point to a feasible one, by cutting amounts back.

An interior-point method misses the rows by a little. The repair follows the way of the supplies:

1. Wherever more is bought, given, shipped or drawn than a limit allows, all of it is scaled down.
2. Day by day, nobody passes on or uses more than is on the shelf.
3. Each `unmet`, the paper's theta, takes the least value that covers the shortage which remains.

A `form` is the compiled model, or some blocks and scenarios of it. `points` are column x scenario.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance
from epistock.model.two_stage.layout import NOWHERE
from epistock.model.two_stage.matrix_form import MatrixForm, distinct
from epistock.model.two_stage.repair import Pairs, SumLimits

_ROUNDING = 1e-14
"""A hospital that passes on all that it has may seem to lack this share of it."""


@dataclass(frozen=True)
class Repair:
    """The repair for the model of one case."""

    case: Instance

    def recourse(self, form: MatrixForm, plan: Array, recourse: Array) -> Array:
        """`recourse` (scenario x column) after all three steps."""
        points = _points(plan, recourse)
        for limits in form.derived(_delivery_limits):
            limits.scale_down(form, points)
        self.balance_shelves(form, points)
        self.cover_shortages(form, points)
        return points[form.plan_size :].T

    def with_least_theta(self, form: MatrixForm, plan: Array, recourse: Array) -> Array:
        """`recourse` after the last step alone, so that its deliveries stay as they are."""
        points = _points(plan, recourse)
        self.cover_shortages(form, points)
        return points[form.plan_size :].T

    def balance_shelves(self, form: MatrixForm, points: Array) -> None:
        """Pass on and use no more than is on the shelves, which is step 2."""
        form.derived(_ShelvesOf(self.case)).balance(points)

    def cover_shortages(self, form: MatrixForm, points: Array) -> None:
        """Give each theta its least value, which is step 3."""
        form.derived(_theta_and_slack).absorb(form, points)

    def shortage_rows(self, form: MatrixForm) -> Array:
        """The equations that tie each theta to its shortage, as the user may have restated them."""
        return form.derived(_theta_and_slack).rows


def repaired_plan(form: MatrixForm, plan: Array) -> Array:
    """`plan`, whose integers are whole, with its stock in those packs and cut back to its limits."""
    plan = plan.copy()
    first = form.select(slice(1)).restrict(np.flatnonzero(form.is_plan_row), np.arange(len(plan)))
    matrix = first.matrix(0)
    is_stock = first.layout.columns.mask("storage", "warehouse_stock")
    is_free = is_stock & (first.lower[0] == 0) & ~first.integer

    # Each of these rows is  stock - size x count = 0.
    packs = matrix[first.layout.rows.find("whole_packs")]
    stocks = (packs @ sparse.diags_array(is_stock.astype(float))).tocoo()
    stocks.eliminate_zeros()
    if stocks.nnz == packs.shape[0]:
        in_packs = -(packs @ np.where(is_stock, 0, plan))
        plan[stocks.col] = in_packs[stocks.row] / stocks.data + 0.0  # this turns -0 into 0
        is_free[stocks.col] = False

    if (matrix @ plan > first.row_upper[0]).any():
        SumLimits(first, np.arange(len(first.row_names)), is_free).scale_down(first, plan[:, None])
    return plan


def has_least_theta(form: MatrixForm, recourse: Array) -> bool:
    """Whether no theta could be lowered together with its slack."""
    theta, slack = (columns - form.plan_size for columns in form.derived(_unmet_columns))
    is_above_least = recourse > distinct(form.lower)[:, form.plan_size :]
    return not (is_above_least[:, theta] & (recourse > 0)[:, slack]).any()


def _points(plan: Array, recourse: Array) -> Array:
    points = np.empty((len(plan) + recourse.shape[1], len(recourse)))
    points[: len(plan)] = plan[:, None]
    points[len(plan) :] = recourse.T
    return points


# Step 1.


def _delivery_limits(form: MatrixForm) -> list[SumLimits]:
    """The limits in two rounds, since what a hospital may draw depends on what warehouses have shipped to it.

    The first round has the rows that only limit a sum, such as a market's or a warehouse's. The second has the
    hospitals' stocks, in which the shipments now count as given.
    """
    is_recourse = np.arange(len(form.integer)) >= form.plan_size
    is_movable = is_recourse & (form.lower[0] == 0) & ~form.integer
    rows = np.flatnonzero(~form.layout.rows.mask("unmet_covers_shortage") & ~form.is_plan_row)
    in_stock_row = form.layout.rows.mask("stock_limit")[form.entry_rows]
    is_received = np.zeros(len(is_movable), bool)
    is_received[form.entry_columns[in_stock_row & (form.entry_values[0] < 0)]] = True

    sending = SumLimits(form, rows, is_movable)
    receiving = SumLimits(form, np.setdiff1d(rows, sending.rows), is_movable & ~is_received)
    return [each for each in (sending, receiving) if len(each.rows)]


# Step 2.


@dataclass(frozen=True)
class _ShelvesOf:
    """Builds the shelves of a form. It equals its like, so the form keeps what it has built."""

    case: Instance

    def __call__(self, form: MatrixForm) -> "_Shelves":
        return _Shelves(form, self.case)


class _Shelves:
    """The rows `shelf_balance`. Each table is day x shelf, where a shelf is one hospital's for one supply."""

    def __init__(self, form: MatrixForm, case: Instance) -> None:
        self.deliveries: list[sparse.csr_array] = []
        """For each day, shelf x column: 1 for what arrives, and -1 for what is passed on."""
        if not form.layout.rows.mask("shelf_balance").any():
            return
        axes = case.axes("day", "hospital", "supply")
        columns = form.layout.columns
        rows = form.layout.rows.grid("shelf_balance", axes)
        used = columns.grid("from_shelf", axes)
        is_whole = ((rows != NOWHERE) & (used != NOWHERE)).all(axis=0)
        self.used = used[:, is_whole]
        self.left = columns.grid("on_shelf", axes)[:, is_whole]
        rules = [case.rules[j] for j in np.nonzero(is_whole)[1]]
        self.is_stored = np.array([rule.is_stored for rule in rules], bool)
        self.keeps = np.array([rule.is_stored or rule.is_reused for rule in rules], bool)

        is_delivery = ~columns.mask("from_shelf", "on_shelf", "unmet", "unmet_slack")
        matrix = -form.matrix(0) @ sparse.diags_array(is_delivery.astype(float))
        self.deliveries = [matrix[each] for each in rows[:, is_whole]]
        self.sent = [(each < 0).astype(float) for each in self.deliveries]

    def balance(self, points: Array) -> None:
        """Go through the days. A storable supply leaves what it does not use, and any other serves all it has."""
        left: Array | float = 0.0
        for t in range(len(self.deliveries)):
            there = self._after_passing_on(t, left, points)
            stored = self.is_stored
            used = np.where(stored[:, None], np.minimum(points[self.used[t]], there), there)
            points[self.used[t]] = used
            there[stored] -= used[stored]
            points[self.left[t, stored]] = there[stored]
            left = there * self.keeps[:, None]

    def _after_passing_on(self, t: int, left: Array | float, points: Array) -> Array:
        """What each shelf holds on day t, once nobody passes on more than there is."""
        there = left + self.deliveries[t] @ points
        # A cut may leave the receiver short in turn, and no chain is longer than there are shelves.
        for _ in range(len(there) if self.sent[t].nnz else 0):
            sent = self.sent[t] @ points
            is_over = (sent > 0) & (there < -_ROUNDING * sent)
            if not is_over.any():
                break
            excess = np.divide(-there, sent, out=np.zeros(there.shape), where=is_over)
            cut = np.unique(self.sent[t].indices)
            points[cut] *= np.maximum(1 - self.sent[t][:, cut].T @ excess, 0)
            there = left + self.deliveries[t] @ points
        return np.asarray(np.maximum(there, 0))


# Step 3.


def _theta_and_slack(form: MatrixForm) -> Pairs:
    """Each theta with its slack, in the equations that tie them to the shortage."""
    theta, slack = form.derived(_unmet_columns)
    rows = np.unique(form.entry_rows[np.isin(form.entry_columns, slack)])
    is_equation = form.row_lower[0, rows] == form.row_upper[0, rows]
    is_shelf = form.layout.rows.mask("shelf_balance")[rows]
    return Pairs(form, rows[is_equation & ~is_shelf], theta, slack)


def _unmet_columns(form: MatrixForm) -> tuple[Array, Array]:
    theta = form.layout.columns.find("unmet")
    slack = form.layout.columns.find("unmet_slack")
    if len(theta) != len(slack):  # a change has parted them, so they are left alone
        return theta[:0], slack[:0]
    return theta, slack
