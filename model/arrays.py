"""Labelled arrays: their checks, and their long tables."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epistock.model.errors import InputError, unknown

Array = NDArray[Any]
Axes = Mapping[str, Sequence[str]]
"""The name of each axis (hospital, supply, ...) and its labels, in order."""

LARGEST = 1e15
"""No price or amount may exceed this; a limit that does means "no limit"."""
TINY = 1e-300
"""Stands in for zero where that would be divided by or left out. It is too small to change any other number."""


def check_labels(axis: str, labels: Iterable[object]) -> tuple[str, ...]:
    """The labels as text, which must be present and distinct."""
    texts = tuple(str(label) for label in labels)
    if not texts:
        raise InputError(f"There must be at least one {axis}.")
    if len(set(texts)) < len(texts):
        repeated = Counter(texts).most_common(1)[0][0]
        raise InputError(f"The {axis} '{repeated}' appears twice. Give each {axis} its own label.")
    return texts


def check_values(name: str, values: Any, axes: Axes, *, is_limit: bool = False) -> Array:
    """A read-only array of non-negative numbers over `axes`. Labelled input is joined by label."""
    shape = tuple(len(labels) for labels in axes.values())
    if isinstance(values, Mapping | pd.Series | pd.DataFrame):
        values = overlay(name, np.full(shape, np.nan), values, axes)
    array = _as_numbers(name, values)
    if array.ndim == 0:
        array = np.full(shape, array)
    if array.shape != shape:
        raise InputError(f"{name} must have the shape {shape} ({' x '.join(axes)}), not {array.shape}.")
    if is_limit:
        array[array > LARGEST] = np.inf
    bad = ~(array >= 0) if is_limit else ~((array >= 0) & (array <= LARGEST))
    if bad.any():
        at = tuple(np.argwhere(bad)[0])
        place = ", ".join(f"{axis} '{axes[axis][i]}'" for axis, i in zip(axes, at, strict=True))
        found = "missing" if np.isnan(array[at]) else f"{array[at]:g}"
        wanted = "of at least 0, or inf for no limit" if is_limit else f"from 0 to {LARGEST:g}"
        raise InputError(f"{name}, {place}: the value is {found}. Give a number {wanted}.")
    array.flags.writeable = False
    return array


def overlay(name: str, base: Array, changes: Any, axes: Axes) -> Array:
    """A copy of `base` with labelled `changes` written over it.

    A DataFrame sets cells. A mapping or Series sets whole rows or columns, whichever its keys name.
    """
    result = np.array(base, dtype=float)
    if isinstance(changes, pd.DataFrame):
        if len(axes) != 2:
            raise InputError(f"{name} is indexed by {' x '.join(axes)}, so it cannot be a DataFrame.")
        (row_axis, rows), (column_axis, columns) = axes.items()
        where = np.ix_(
            _positions(name, row_axis, changes.index, rows),
            _positions(name, column_axis, changes.columns, columns),
        )
        result[where] = _as_numbers(name, changes)
        return result
    keys = [str(key) for key in changes.keys()]  # noqa: SIM118 (iterating a Series gives its values)
    axis = max(axes, key=lambda candidate: len(set(keys) & set(axes[candidate])))
    if not keys:
        return result
    is_route = list(axes) == ["from", "to"]  # both are hospitals, and the keys are the senders
    if not is_route and sum(set(keys) <= set(labels) for labels in axes.values()) > 1:
        raise InputError(f"{name}: '{keys[0]}' could be a {' or a '.join(axes)}. Give a DataFrame instead.")
    others = {other: labels for other, labels in axes.items() if other != axis}
    slices = np.moveaxis(result, list(axes).index(axis), 0)
    for position, (key, value) in zip(_positions(name, axis, keys, axes[axis]), changes.items(), strict=True):
        if others and isinstance(value, Mapping | pd.Series):
            value = overlay(name, slices[position], value, others)
        numbers = _as_numbers(name, value)
        if numbers.shape not in ((), slices.shape[1:]):
            wanted = "".join(f", or one for each {other}" for other in others)
            raise InputError(f"{name}, {axis} '{key}': give one number{wanted}.")
        slices[position] = numbers
    return result


def long_table(columns: Mapping[str, Array], axes: Axes) -> pd.DataFrame:
    """A row for each cell of these arrays, with its label on each of the `axes`."""
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).reset_index()


def nonzero_rows(amounts: Array, **axes: Sequence[str]) -> pd.DataFrame:
    """A row for each amount that is not zero, with its label on each of the `axes`."""
    at = np.nonzero(amounts)
    labels = {name: np.array(axes[name], object)[each] for name, each in zip(axes, at, strict=True)}
    return pd.DataFrame({**labels, "amount": amounts[at]})


def _positions(name: str, axis: str, given: Iterable[object], labels: Sequence[str]) -> list[int]:
    position = {label: i for i, label in enumerate(labels)}
    wanted = check_labels(axis, given)
    for label in wanted:
        if label not in position:
            raise InputError(f"{name}: {unknown(axis, label, labels)}")
    return [position[label] for label in wanted]


def _as_numbers(name: str, values: Any) -> Array:
    try:
        return np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only ({error}).") from None
