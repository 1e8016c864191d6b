"""Choose the places and classes of a published table, so that no patient is counted twice."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from epistock.data.medical.column_roles import Roles
from epistock.data.tabular.faults import listed, notice, quoted
from epistock.data.tabular.labels import cell_text, label_key, match_labels
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.selection import ANY, Condition, column_keys, column_values
from epistock.data.tabular.sums import NEAR
from epistock.data.tabular.tables import Table
from epistock.data.tabular.totals import Certainty, Total, find_totals, is_named_total
from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance

_DESCRIBED = 5
"""How many totals a message describes with their parts."""


def of_case(table: Table, column: int, case: Instance) -> Table | None:
    """The rows of a case's hospitals, or None unless the table has them all."""
    places = column_values(table, column)
    for labels in (case.hospitals, case.hospital_names):
        if min(positions := match_labels(labels, places), default=-1) >= 0:
            if unused := np.delete(places, positions).tolist():
                notice(f"{table.source}: left out {listed(unused)}, which the case does not have.")
            return table.with_rows(np.isin(pd.factorize(column_keys(table, column))[0], positions))
    return None


def without_repeated_totals(table: Table, roles: Roles, column: int, day_at: Array) -> Table:
    """Leave out subtotals that share one label, "Total" or none, if together they add up to the other rows."""
    codes, keys = pd.factorize(column_keys(table, column))
    is_sum = np.array([not key or is_named_total(key) for key in keys])[codes]
    rows_per_label = np.bincount(codes)[codes]
    if is_sum.all() or rows_per_label[is_sum].max(initial=0) <= rows_per_label[~is_sum].max():
        return table
    numbers = np.nan_to_num(read_numbers(table.silenced(), list(roles.values.values()), may_be_empty=True))
    days = np.broadcast_to(day_at, numbers.shape).ravel()
    sums = np.bincount(days, (numbers * is_sum[:, None]).ravel())
    others = np.bincount(days, (numbers * ~is_sum[:, None]).ravel())
    # Each level of totals holds all patients once more.
    levels = round(sums.sum() / others.sum()) if others.any() else 0
    if not levels or np.abs(sums - levels * others).sum() > NEAR * sums.sum():
        return table
    labels = listed(column_values(table.with_rows(is_sum), column))
    notice(
        f"{table.source}: left out, as sums of others, {is_sum.sum():,} rows with {labels} "
        f"in the column {quoted(table.header[column])}."
    )
    return table.with_rows(~is_sum)


def without_totals(
    table: Table, roles: Roles, column: int, day_at: Array, where: Sequence[Condition]
) -> Table:
    """Leave out the labels of a column, of places or of classes, that are certainly totals. Ask about likely ones.

    `day_at` is the position of each value's day. Labels that `where` names are kept, and * keeps the likely ones.
    """
    header = table.header[column]
    names = column_values(table, column)
    codes = pd.factorize(column_keys(table, column))[0]
    totals = find_totals(
        names, _series(table, roles, column, codes, day_at), _attributes(table, roles, codes)
    )
    named = {
        label_key(each.value)
        for each in where
        if label_key(each.column) == label_key(header) and not each.is_negated
    }
    dropped = {}
    doubted = {}
    kept = {}
    for at, total in totals.items():
        if total.certainty == Certainty.CERTAIN and label_key(names[at]) not in named:
            dropped[at] = total
        elif total.certainty == Certainty.LIKELY and not named & {ANY, label_key(names[at])}:
            doubted[at] = total
        else:
            kept[at] = total

    def leaving_out(some: dict[int, Total]) -> str:
        return " ".join(Condition(header, names[at], True).flag for at in some)

    if doubted:
        raise table.error(
            f"{_described(doubted, names)} may be a total, which would count patients twice. "
            f"Leave it out with {leaving_out(doubted)}, or keep it with {Condition(header, ANY).flag}.",
            int(np.argmax(codes == min(doubted))),
            column,
        )
    if kept:
        notice(
            f"{table.source}: kept {_described(kept, names)}. "
            f"If that is a total, leave it out with {leaving_out(kept)}."
        )
    if dropped:
        notice(f"{table.source}: left out, as the sum of others, {_described(dropped, names)}.")
    return table.with_rows(~np.isin(codes, list(dropped)))


def _described(totals: dict[int, Total], names: Sequence[str]) -> str:
    texts = []
    for number, (at, total) in enumerate(totals.items()):
        parts = [quoted(names[part]) for part in total.parts]
        text = quoted(names[at])
        if parts and number < _DESCRIBED:
            text += f" (about {' + '.join(parts) if len(parts) <= _DESCRIBED else f'{len(parts):,} others together'})"
        if total.times > 1:
            text += f" (the others hold it {total.times} times, so leave out the totals among them too)"
        texts.append(text)
    return ", ".join(texts)


def _series(table: Table, roles: Roles, column: int, codes: Array, day_at: Array) -> Array:
    """For each label of `column`, its counts in the order of time. Those of a forecast are the means."""
    numbers = read_numbers(table.silenced(), list(roles.values.values()), may_be_empty=True)
    other = roles.patient_class if column == roles.hospital else roles.hospital
    block = np.zeros((1, 1), int) if other is None else pd.factorize(column_keys(table, other))[0][:, None]
    if roles.day is not None:  # Several columns of numbers are classes.
        block = block * numbers.shape[1] + np.arange(numbers.shape[1])
    label, time = np.broadcast_arrays(codes[:, None], block * (day_at.max() + 1) + day_at)
    return pd.Series(numbers.ravel()).groupby([label.ravel(), time.ravel()]).mean().unstack().to_numpy()


def _attributes(table: Table, roles: Roles, codes: Array) -> list[list[str]]:
    """The columns that have one value for each label, such as its region."""
    first_rows = np.unique(codes, return_index=True)[1]
    columns = (table.cells[:, at] for at in range(len(table.header)) if at not in roles.columns)
    return [
        list(map(cell_text, cells[first_rows]))
        for cells in columns
        if (cells == cells[first_rows][codes]).all()
    ]
