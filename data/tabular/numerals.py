"""Parse numbers, with any decimal mark and thousands separator."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epistock.data.tabular.error_cells import describe_error
from epistock.data.tabular.faults import quoted
from epistock.data.tabular.labels import cell_text
from epistock.data.tabular.tables import Table
from epistock.model.arrays import LARGEST, Array

_NO_LIMIT = {"inf", "+inf", "infinity", "∞", "unlimited", "no limit"}
_CURRENCY = re.compile(r"^(-?)([$€£¥]|cny|rmb|usd|eur) *| *([$€£¥元]|cny|rmb|usd|eur)$")
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {  # full-width digits and signs
    ord(char): ord(plain)
    for char, plain in zip("\u00a0\u202f\u2009\u2212\u2019\uffe5", "   -'¥", strict=True)
}
_SOLVER_TOLERANCE = 1e-6
"""An amount that a solver wrote may lie this far below zero."""
_ROUNDING = 1e-12
"""Among large amounts, rounding may put one below zero by this share of the largest."""


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    plain = rf"(\d+({point}\d*)?|{point}\d+)(e[+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands} '])\d{{3}}((?P=gap)\d{{3}})*({point}\d*)?"
    indian = rf"[1-9]\d?([{thousands}]\d\d)+[{thousands}]\d{{3}}({point}\d*)?"
    return re.compile(rf"[+-]?({plain}|{grouped}|{indian})", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class _Reading(NamedTuple):
    """A cell's value under each decimal mark: NaN where it is not a number."""

    with_point: float
    with_comma: float
    is_share: bool = False
    currency: str = ""


def read_numbers(
    table: Table,
    columns: Any,
    rows: Array | None = None,
    *,
    is_limit: Array | bool = False,
    infinity: str = "no limit",
    is_probability: Array | bool = False,
    may_be_empty: Array | bool = False,
    may_be_negative: bool = False,
    is_computed: bool = False,
) -> Array:
    """The numbers in `table.cells[rows, columns]`, by default in all rows. Empty and faulty cells are NaN.

    Give all of a table's numbers in one call, since any of them may show which decimal mark it uses.
    The flags broadcast over the cells. Limits may be inf, which stands for `infinity`. Probabilities may be
    written as 5% or 1/20. Numbers that a solver computed may be a rounding error below zero.
    """
    if rows is None:
        rows = np.arange(len(table.cells))[:, None] if np.ndim(columns) else np.arange(len(table.cells))
    rows, columns = np.broadcast_arrays(rows, columns)
    cells = table.cells[rows, columns]
    is_limit, is_probability, may_be_empty = map(np.asarray, (is_limit, is_probability, may_be_empty))

    def report(where: Array, fault: str, at_most: int | None = None) -> None:
        found = np.argwhere(where)[:at_most]
        more = ""
        for line, numbers in (("row", rows), ("column", columns)):
            if len(found) > 2 and np.ptp(numbers[where]) == 0:  # Faults along one line have one cause.
                more = f" The same holds for {len(found) - 1:,} more cells of this {line}."
                found = found[:1]
        table.report_each(
            lambda at: (fault.replace("CELL", quoted(cell_text(cells[*at]))) + more, rows[*at], columns[*at]),
            found,
        )

    empty = cells == ""
    values = np.full(cells.shape, np.nan)
    plain = _read_plain((cells[~empty] if empty.any() else cells.ravel()).tolist(), table.options.decimal)
    if plain is not None:
        values[~empty] = plain
    else:
        codes, distinct = pd.factorize(cells.ravel())
        readings = [_read_cell(cell) for cell in distinct]
        point, comma, is_share, currency = (
            np.array(field)[codes].reshape(cells.shape) for field in zip(*readings, strict=True)
        )
        invalid = (np.isnan(point) & np.isnan(comma)) | (is_share & ~is_probability)
        is_error = np.zeros(cells.shape, bool)
        for cell in pd.unique(cells[invalid]):
            if error := describe_error(cell):
                report(cells == cell, error)
                is_error |= cells == cell
        report(
            invalid & ~empty & ~is_error, "CELL is not a number. Give a plain number, without units or words."
        )
        values, faults = _settle_decimal_mark(table, cells, point, comma)
        for where, fault in faults:
            report(where, fault, at_most=1)  # One correction fixes them all.
        if len(signs := pd.unique(currency[currency != ""])) > 1:
            report(currency == signs[1], f"CELL is not in {signs[0]} like the others. Use one currency.", 1)
        values[invalid] = np.nan

    if is_computed:
        values = without_rounding_errors(values)
    report(empty & ~may_be_empty & ~is_limit, "the cell is empty. Give a number, or 0 for none.")
    report(empty & ~may_be_empty & is_limit, f"the cell is empty. Give a number, or inf for {infinity}.")
    report((values < 0) & (not may_be_negative), "CELL is negative. Give a number of at least 0.")
    report((values > 1) & is_probability, "the probability CELL is above 1. Write 5% as 0.05, or with its %.")
    too_large = (values > LARGEST) & ~is_limit & ~is_probability
    report(too_large, f"CELL is too large. Only limits may be inf; give a number up to {LARGEST:g}.")
    return values + 0.0  # This turns -0 into 0.


def without_rounding_errors(values: Array) -> Array:
    """Set to 0 the values that are negative only within a solver's tolerance."""
    tolerance = max(_SOLVER_TOLERANCE, _ROUNDING * values[np.isfinite(values)].max(initial=0))
    return np.where((values < 0) & (values >= -tolerance), 0.0, values)


def _read_plain(cells: list[Any], decimal: str | None) -> Array | None:
    """Parse cells quickly if they hold only digits and one clear decimal mark. Otherwise return None."""
    try:
        text = "\n".join(cells)
    except TypeError:
        return np.array(cells) if set(map(type, cells)) == {float} else None
    marks = text.encode("ascii", "replace").translate(None, b"0123456789eE+-\n")
    mark = "," if b"," in marks else "."
    if marks.strip(mark.encode()):
        return None
    if marks and decimal != mark and (decimal or not re.search(rf"[{mark}](?!\d{{3}}$)", text, re.MULTILINE)):
        return None
    try:
        values = np.fromiter(map(float, cells if mark == "." else text.replace(",", ".").split("\n")), float)
    except ValueError:
        return None
    return values if len(values) == len(cells) else None


def _read_cell(cell: str | float) -> _Reading:
    if isinstance(cell, float):
        return _Reading(cell, cell)
    text = cell.translate(_TO_ASCII).strip().lower()
    if text in _NO_LIMIT:
        return _Reading(math.inf, math.inf)
    if fraction := re.fullmatch(r"(\d{1,15}) ?/ ?([1-9]\d{0,14})", text):
        share = int(fraction[1]) / int(fraction[2])
        return _Reading(share, share, is_share=True)
    currency = ""
    if sign := _CURRENCY.search(text[:100]):
        currency = (sign[2] or sign[3]).upper()
        text = text[: sign.start()] + (sign[1] or "") + text[sign.end() :]
    is_percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    point, comma = (_value(text, mark) / (100 if is_percent else 1) for mark in ".,")
    if is_percent and point == point and comma == comma:
        point = comma = min(point, comma)  # No probability is thousands of percent.
    return _Reading(point, comma, is_percent, currency)


def _value(text: str, decimal: str) -> float:
    if not _GRAMMARS[decimal].fullmatch(text):
        return math.nan
    thousands = "," if decimal == "." else "."
    return float(text.replace(thousands, "").replace(" ", "").replace("'", "").replace(",", "."))


def _settle_decimal_mark(
    table: Table, cells: Array, point: Array, comma: Array
) -> tuple[Array, list[tuple[Array, str]]]:
    """Choose the decimal mark. Return the values, and the cells that are ambiguous or contradict it."""
    valid = {".": ~np.isnan(point), ",": ~np.isnan(comma)}
    proof = {".": valid["."] & ~valid[","], ",": valid[","] & ~valid["."]}
    ambiguous = valid["."] & valid[","] & (point != comma)
    shown = [mark for mark in ".," if proof[mark].any()]
    # The option covers several files, so it does not bind one that is clear by itself.
    if (decimal := table.options.decimal) and (ambiguous.any() or len(shown) > 1):
        mark = decimal
        reason = f"--decimal '{decimal}' was given"
    elif shown:
        mark = max(shown, key=lambda each: proof[each].sum())
        reason = f"the table also holds {quoted(cells[proof[mark]][0])}"
    elif ambiguous.any() and not _is_plain_csv(table, cells, ambiguous):
        first = tuple(np.argwhere(ambiguous)[0])
        fault = (
            f"CELL is ambiguous: it is {point[first]:g} if the decimal mark is a point, and {comma[first]:g} "
            "if it is a comma. Say which with --decimal point or --decimal comma."
        )
        return np.where(ambiguous, np.nan, point), [(ambiguous, fault)]
    else:
        return point, []
    fault = f"CELL does not fit the decimal mark '{mark}' ({reason}). Write all numbers in the same way."
    return (point if mark == "." else comma), [(proof["," if mark == "." else "."], fault)]


def _is_plain_csv(table: Table, cells: Array, ambiguous: Array) -> bool:
    """Whether 1.234 stands in a comma-separated file that writes its thousands without separators."""
    return (
        table.sheet.separator == ","
        and not any("," in cell for cell in cells[ambiguous])
        and any(len(cell) > 3 and cell.isdecimal() for cell in cells.flat)
    )
