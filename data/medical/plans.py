"""Reading a storage plan."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from epistock.data.tabular.faults import Problems
from epistock.data.tabular.joining import read_grid
from epistock.data.tabular.layouts import Axis, find_layout
from epistock.data.tabular.numerals import without_rounding_errors
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sources import read_sheet
from epistock.data.tabular.tables import find_table
from epistock.model.arrays import Array, check_values
from epistock.model.medical.instance import Instance


def read_plan(source: Any, instance: Instance, options: ReadOptions | None = None) -> Array:
    """The stock, place x supply, from a CSV file, a workbook, a DataFrame, a dict or an array.

    The places are the hospitals and then the warehouses. A warehouse that is left out holds nothing.
    This does not check the plan against the capacities.
    """
    if isinstance(source, Mapping) and source and all(isinstance(row, Mapping) for row in source.values()):
        source = pd.DataFrame(list(source.values()), pd.Index(list(source), name=_keyed_by(source, instance)))
    is_long_series = isinstance(source, pd.Series) and source.index.nlevels == 2
    if isinstance(source, str | os.PathLike | pd.DataFrame) or is_long_series:
        options = options or ReadOptions()
        problems = Problems()
        sheet = read_sheet(source, ("plan", "storage"), options)
        axes = Axis("hospital", instance.places), Axis("supply", instance.supplies)
        with problems.catching(sheet.source):
            layout = find_layout(find_table(sheet, ("hospital", "supply"), options, problems), *axes)
            source = read_grid(layout, axes, may_omit=Axis("hospital", instance.warehouses), is_computed=True)
        problems.raise_if_any()
        source = np.where(np.isnan(source), 0, source)
    with suppress(TypeError, ValueError):  # What is not an array of numbers is explained below.
        if not isinstance(source, Mapping | pd.Series):
            source = without_rounding_errors(np.array(source, dtype=float))
    given = _places_in(source, instance)
    plan = np.zeros((len(instance.places), len(instance.supplies)))
    plan[np.isin(instance.places, given)] = check_values(
        "plan", source, {"hospital": given, "supply": instance.supplies}
    )
    return plan


def _places_in(plan: Any, instance: Instance) -> tuple[str, ...]:
    """The hospitals, and those of the warehouses that a dict or an array has a row for."""
    if isinstance(plan, Mapping | pd.Series):
        keys = set(map(str, dict(plan)))
        return instance.hospitals + tuple(name for name in instance.warehouses if name in keys)
    has_more_rows = isinstance(plan, np.ndarray) and plan.ndim == 2 and len(plan) != len(instance.hospitals)
    return instance.places if has_more_rows else instance.hospitals


def _keyed_by(plan: Mapping[Any, Any], instance: Instance) -> str:
    """A dict goes from hospital to supply, unless its keys are supplies."""
    keys = set(map(str, plan))
    return "supply" if len(keys & set(instance.supplies)) > len(keys & set(instance.places)) else "hospital"
