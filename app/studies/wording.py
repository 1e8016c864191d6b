"""Numbers and tables as people read them."""

import math
import re
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from epistock.data import BUNDLED
from epistock.model.medical.instance import Instance
from epistock.model.two_stage.problem import Problem

_OF_NEAR_EQUALS = ("values", "intervals")
"""These tables compare nearly equal numbers, so they get four more digits."""
_ROUNDING = 1e-8
"""A smaller share is the solver's tolerance, and is shown as zero."""
_CERTAIN = 1 - 1e-9
"""Probabilities that should add up to 1 reach at least this."""


def amount(value: float, scale: float | None = None) -> str:
    """A number with about four significant digits of `scale` (itself by default), and whole units at least."""
    if math.isnan(value):
        return "-"
    size = abs(value if scale is None else scale)
    digits = 0 if not 0 < size < 1000 else min(3 - math.floor(math.log10(size)), 12)
    text = f"{value:z,.{digits}f}"
    is_trimmed = digits and (scale is None or round(value, digits) == 0)
    return text.rstrip("0").rstrip(".") if is_trimmed else text


def rounded(value: float, digits: int = 3) -> str:
    """An estimate, with no more significant digits than it deserves."""
    return amount(float(f"{value:.{digits}g}"))


def at_most(bound: float) -> str:
    """An upper bound, rounded up to a hundredth."""
    return f"{max(1, math.ceil(100 * bound)) / 100:,.2f}" if math.isfinite(bound) else "inf"


def percent(share: float) -> str:
    """A share as a percentage. A small one above rounding error keeps two significant digits."""
    if not math.isfinite(share):
        return amount(share)
    if _ROUNDING <= abs(share) < 1e-2:
        return f"{share:.{-1 - math.floor(math.log10(abs(share)))}%}"
    return f"{share:z.1%}"


def chance(probability: float) -> str:
    """A probability in whole percent, or in tenths near either end. It is 0% or 100% only if that is so."""
    if 0 < probability < 0.01:
        return "<1%"
    digits = 0 if 0.1 <= probability <= 0.9 else 1
    return ">99%" if 0.99 < probability < _CERTAIN else f"{round(100 * probability, digits):g}%"


def counted(count: float, noun: str) -> str:
    """Such as "1 day" or "3 days"."""
    return f"{amount(count)} {noun}" if count == 1 else f"{amount(count)} {noun}s"


def listed(words: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def readable(table: pd.DataFrame, name: str = "") -> pd.DataFrame:
    """`table` as text. In a table or column whose name ends in "share", numbers are percentages."""

    def column(values: pd.Series) -> list[str]:
        title = "" if table.columns.name else str(values.name)  # a user's supply may be called anything
        if title == "gap":
            return ["-" if pd.isna(value) else f"{value:.1e}" for value in values]
        if name.endswith("share") or title.endswith("share"):
            return [percent(value) for value in values]
        scale = None
        if pd.api.types.is_float_dtype(values):
            sizes = np.abs(values[np.isfinite(values) & (values != 0)])
            # One number of decimals for a column, unless that would hide its small entries.
            scale = sizes.max() if len(sizes) and sizes.max() < 100 * sizes.median() else None
            if name in _OF_NEAR_EQUALS and len(sizes):
                scale = sizes.max() / 1e4
        return [_cell(value, scale) for value in values]

    texts = pd.DataFrame({n: column(table.iloc[:, n]) for n in range(table.shape[1])}, table.index)
    return texts.set_axis(table.columns, axis=1).rename_axis(columns=None)


def _cell(value: Any, scale: float | None) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    return amount(float(value), scale) if isinstance(value, Real) else "-" if value is None else str(value)


def described(problem: Problem) -> str:
    """A problem's name and size, for a title."""
    return f"{problem.name}, {counted(len(problem.scenario_names), 'scenario')}"


def currency(problem: Problem) -> str:
    """The unit of money: what the case's settings say, or the paper's for its own cases."""
    return problem.currency or ("CNY" if problem.name in BUNDLED else "currency units")


def unit_days(case: Instance, supply: int) -> str:
    """What the demand for a reusable supply adds up to over the days, such as "ventilator-days"."""
    name = case.supplies[supply]
    if re.fullmatch("[a-z]+([^aeiosu]|[^hiosxz]e)s", name, re.IGNORECASE):  # a plain English plural
        return f"{name[:-1]}-days"
    return f"{(case.units and case.units[supply]) or 'unit'}-days"


def period(case: Instance) -> str:
    """What one of the case's `days` is."""
    return case.period
