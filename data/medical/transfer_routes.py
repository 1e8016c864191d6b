"""Read `transfer_distances`: a square table of hospitals, or a list of routes with the columns from and to."""

import numpy as np

from epistock.data.tabular.faults import listed, notice
from epistock.data.tabular.joining import MISSING, locate, match_axes, report_missing
from epistock.data.tabular.layouts import Arrangement, Axis, layout_of
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.tables import Table
from epistock.model.arrays import Array

_VALUE_HEADERS = "transfer_distances", "distance", "distance_km", "km", "value"


def read_routes(table: Table, hospitals: Axis) -> Array:
    """The kilometres from each hospital to each, with inf for no route. The diagonal may hold anything."""
    layout = _layout(table)
    axes = hospitals, hospitals
    senders, receivers = (np.broadcast_to(at, layout.shape) for at in match_axes(layout, axes))
    is_route = (senders != MISSING) & (receivers != MISSING) & (senders != receivers)
    rows, columns = np.nonzero(is_route)
    values = np.full(layout.shape, np.inf)
    values[is_route] = read_numbers(
        table, layout.value_columns[columns], rows, is_limit=True, infinity="no route"
    )

    located = locate(layout, axes, (senders, receivers))
    is_list = all(labelling.column is not None for labelling in layout.labellings)
    is_left_out = (located == MISSING) & ~np.eye(len(located), dtype=bool)
    distances = np.where(located == MISSING, np.inf, values.ravel()[located])
    if is_list:
        names = hospitals.labels
        one_way = [
            f"{names[i]} to {names[k]}" for i, k in np.argwhere(np.isfinite(distances) & is_left_out.T)
        ]
        if one_way:
            notice(
                f"{table.source}: the way back is not listed for {listed(one_way)}, so nothing is lent back."
            )
    elif not table.problems.count(table.source):  # An unknown label may account for what is missing.
        report_missing(table, axes, is_left_out)
    return distances


def _layout(table: Table) -> Arrangement:
    """In a square table the rows are the senders, unless its corner says "to"."""
    senders = table.axis_column("from")
    receivers = table.axis_column("to")
    if senders is None:
        senders = table.axis_column("hospital")
    if senders is None and receivers is None:
        senders = 0
    return layout_of(table, [senders, receivers], _VALUE_HEADERS)
