"""Skip what people add to a table: totals, and columns of their own."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from epistock.data.tabular.days import is_day
from epistock.data.tabular.error_cells import UNSAVED
from epistock.data.tabular.faults import listed, notice
from epistock.data.tabular.labels import is_total, looks_like
from epistock.data.tabular.layouts import Arrangement, Axis, Labelling, column_labelling, header_labelling
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.tables import Table, has_numbers
from epistock.model.arrays import Array

_MOST_TOTALS = 3
"""With more unknown labels than this on an axis, only those that are called totals are added up."""
_EXACT_SUM = 1e-9
"""Whole numbers add up exactly, so their total may be off by no more than this share."""
_ROUNDED_SUM = 1e-3
"""Decimals may have been rounded one by one, so their total may be off by this share."""


def without_extras(layout: Arrangement, axes: Sequence[Axis], lenient: bool = True) -> Arrangement:
    """Drop totals and users' own columns, with a notice. Other unknown labels stay, to be reported.

    An axis without labels is one that this table defines. Unless `lenient`, a column of numbers among the
    days is never taken for the user's own, since it may be meant as a weight.
    """
    table = layout.table
    labellings = layout.labellings
    is_extra = np.zeros(layout.shape, bool)
    for number, (axis, labelling) in enumerate(zip(axes, labellings, strict=True)):
        is_known = _known(axis, labelling, table.options.date_order)
        unknown = [code for code, text in enumerate(labelling.texts) if text and not is_known[code]]
        if not unknown or not is_known.any():
            continue
        cells = table.cells[:, layout.value_columns]
        codes = np.broadcast_to(labelling.codes, layout.shape)
        absent = np.delete(axis.labels, [at for at in axis.positions(labelling.texts) if at >= 0]).tolist()
        totals = []
        own = []
        for code in unknown:
            text = labelling.texts[code]
            may_be_total = is_total(text) or (len(unknown) <= _MOST_TOTALS and is_known.sum() > 1)
            if (axis.name == "day" and is_day(text)) or looks_like(text, absent):
                continue
            if may_be_total and _is_sum(layout, number, code, is_known):
                totals.append(code)
            elif axis.name == "column" or (labelling.column is None and not is_total(text)):
                is_before_days = lenient and axis.name == "day" and code < is_known.argmax()
                if axis.name == "column" or is_before_days or not has_numbers(cells[codes == code]):
                    own.append(code)
        for skipped, reason in ((totals, "the sum of the others"), (own, "not used by epistock")):
            if skipped:
                notice(f"{table.source}: skipped {listed([labelling.texts[c] for c in skipped])} ({reason}).")
        is_extra |= np.isin(codes, totals + own)
    if not is_extra.any():
        return layout
    table = table.with_rows(np.flatnonzero(~is_extra.all(axis=1)))
    columns = layout.value_columns[~is_extra.all(axis=0)]

    def relabelled(old: Labelling) -> Labelling:
        if old.column is not None:
            return column_labelling(table, old.column)
        is_unchanged = len(columns) == layout.shape[1] or old.codes.size == 1
        return old if is_unchanged else header_labelling(table, columns)

    return Arrangement(table, columns, tuple(map(relabelled, labellings)))


def without_total_rows(table: Table, column: int, known: Sequence[str] = ()) -> Table:
    """Drop the rows of a long table that add up over `column`: it says "Total", or is empty beside that word.

    `known` labels are never totals.
    """

    def says_total(cells: Array) -> Array:
        codes, distinct = pd.factorize(cells.ravel())
        flags = [isinstance(cell, str) and cell not in known and is_total(cell) for cell in distinct]
        return np.array(flags, bool)[codes].reshape(cells.shape)

    is_sum = says_total(table.cells[:, column])
    is_blank = table.cells[:, column] == ""
    is_sum[is_blank] = says_total(table.cells[is_blank]).any(axis=1)
    if is_sum.all() or not is_sum.any():
        return table
    rows = [str(table.row_number(row)) for row in np.flatnonzero(is_sum).tolist()]
    notice(f"{table.source}: skipped the totals in row {listed(rows)}.")
    return table.with_rows(~is_sum)


def _known(axis: Axis, labelling: Labelling, date_order: str | None) -> Array:
    if axis.labels:
        return np.array(axis.positions(labelling.texts, date_order)) >= 0
    return np.array([is_day(text) if axis.name == "day" else not is_total(text) for text in labelling.texts])


def _is_sum(layout: Arrangement, axis: int, code: int, is_known: Array) -> bool:
    """Whether the values under one label are the sums over the known labels of its axis."""
    values = read_numbers(layout.table.silenced(), layout.value_columns, is_limit=True).ravel()
    codes = [np.broadcast_to(labelling.codes, layout.shape).ravel() for labelling in layout.labellings]
    own = codes.pop(axis)
    group = np.unique(codes, axis=1, return_inverse=True)[1].ravel() if codes else np.zeros(len(own), int)
    sums = np.bincount(group, np.where(is_known[own], values, 0))
    cells = layout.table.cells[:, layout.value_columns].ravel()
    filled = (own == code) & (cells != "") & (cells != UNSAVED)
    if not filled.any():
        return is_total(layout.labellings[axis].texts[code])
    are_whole = (values == values.round())[np.isfinite(values)].all()
    tolerance = _EXACT_SUM if are_whole else _ROUNDED_SUM
    return np.allclose(values[filled], sums[group[filled]], rtol=tolerance, atol=0)
