"""From a nearly feasible point to a feasible one, by cutting amounts back. A `form` is any block of the model."""

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm, distinct, named
from epistock.model.two_stage.repair import Limits, Pairs


def repaired_plan(form: MatrixForm, plan: Array) -> Array:
    """`plan`, whose integers are whole, with its stock in those packs and cut back to its limits."""
    first = form.select(slice(1)).restrict(np.flatnonzero(form.is_plan_row), np.arange(len(plan)))
    matrix, is_free = first.matrix(0), (first.lower[0] == 0) & ~first.integer
    is_free &= named(first.column_names, "storage") | named(first.column_names, "warehouse_stock")
    packs = matrix[np.flatnonzero(named(first.row_names, "whole_packs"))]
    if packs.nnz == 2 * packs.shape[0] > 0:  # in each row the stock comes before its count
        packs.sort_indices()
        (stock, count), (one, size) = packs.indices.reshape(-1, 2).T, packs.data.reshape(-1, 2).T
        plan[stock], is_free[stock] = -size / one * plan[count], False
    if (matrix @ plan > first.row_upper[0]).any():
        Limits(first, np.arange(len(first.row_names)), is_free).scale_down(first, plan[:, None])
    return plan


def repaired(form: MatrixForm, plan: Array, recourse: Array, cut_back: bool = True) -> Array:
    """`recourse` with its deliveries cut back to their limits, and the least theta that goes with them."""
    points = np.empty((len(form.column_names), len(recourse)))
    points[: form.plan_size], points[form.plan_size :] = plan[:, None], recourse.T
    if cut_back:
        for limits in form.derived(_delivery_limits):
            limits.scale_down(form, points)
        form.derived(Shelves).balance(points)
    form.derived(unmet_pairs).absorb(form, points)
    return points[form.plan_size :].T


def has_least_theta(form: MatrixForm, recourse: Array) -> bool:
    """Whether no theta could be lowered together with its slack."""
    theta, slack = (columns - form.plan_size for columns in form.derived(_unmet_columns))
    is_above_least = recourse > distinct(form.lower)[:, form.plan_size :]
    return not (is_above_least[:, theta] & (recourse > 0)[:, slack]).any()


def unmet_pairs(form: MatrixForm) -> Pairs:
    """Each theta with its slack, in the rows of (30)."""
    theta, slack = form.derived(_unmet_columns)
    rows = np.unique(form.entry_rows[np.isin(form.entry_columns, slack)])
    return Pairs(form, rows[form.row_lower[0, rows] == form.row_upper[0, rows]], theta, slack)


class Shelves:
    """The balances of the storable supplies, as shelf x day."""

    def __init__(self, form: MatrixForm) -> None:
        self.left = np.flatnonzero(named(form.column_names, "on_shelf"))
        self.used = np.flatnonzero(named(form.column_names, "from_shelf"))
        matrix = form.matrix(0)[np.flatnonzero(named(form.row_names, "shelf_balance"))]
        # The compiler sorts the rows by block. This puts them in the order of their columns.
        self.matrix = (matrix[:, self.used].T @ matrix).tocsr()
        # What is left is in two balances, except on a shelf's last day.
        self.count = 2 * len(self.left) - self.matrix[:, self.left].nnz
        is_whole = self.count > 0 and len(self.left) == len(self.used) == matrix.shape[0]
        self.count *= is_whole and len(self.left) % self.count == 0

    def balance(self, points: Array) -> None:
        """Use no more than is on the shelf, and leave the rest there."""
        if self.count:
            points[self.left], flat = 0, (-1, points.shape[1])
            left = -(self.matrix @ points).reshape(self.count, *flat).cumsum(axis=1)
            lacking = np.maximum.accumulate(np.maximum(-left, 0), axis=1)
            points[self.left] = (left + lacking).reshape(flat)
            points[self.used] = np.maximum(points[self.used] - np.diff(lacking, 1, 1, 0).reshape(flat), 0)


def _unmet_columns(form: MatrixForm) -> list[Array]:
    theta, slack = (np.flatnonzero(named(form.column_names, name)) for name in ("unmet", "unmet_slack"))
    return [theta, slack] if len(theta) == len(slack) else [theta[:0]] * 2


def _delivery_limits(form: MatrixForm) -> list[Limits]:
    """First those of the shipments, since what hospitals may draw depends on them."""
    is_movable = (form.lower[0] == 0) & ~form.integer & (np.arange(len(form.integer)) >= form.plan_size)
    rows = np.flatnonzero(~named(form.row_names, "unmet_covers_shortage") & ~form.is_plan_row)
    is_shipment = named(form.column_names, "from_warehouse")
    shipping = rows[named(form.row_names[rows], "warehouse_stock_limit")]
    limits = (
        Limits(form, shipping, is_movable),
        Limits(form, np.setdiff1d(rows, shipping), is_movable & ~is_shipment),
    )
    return [each for each in limits if len(each.rows)]
