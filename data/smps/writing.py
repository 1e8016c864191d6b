"""Writing a linear matrix form as SMPS, in free format, with the first scenario as the core."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.two_stage.matrix_form import MatrixForm, varies


def write_smps(form: MatrixForm, scenario_names: Sequence[str], folder: Path, stem: str) -> list[str]:
    """Write STEM.cor, STEM.tim and STEM.sto, and return their names. All names in `form` must be free of spaces."""
    if not (form.plan_size and form.recourse_size):
        raise InputError("SMPS needs variables in both stages. Export this problem as .mps or .lp instead.")
    writer = MpsWriter(form)
    title = "_".join(stem.split())
    if len(writer.rows) == writer.first_rows:  # the time file must name a row of the second period
        writer.rows.append(Row("G", writer.unused_name("EMPTY"), np.zeros(1), -1))
    files = {
        f"{stem}.cor": writer.core(title),
        f"{stem}.tim": writer.periods(title),
        f"{stem}.sto": writer.scenarios(title, scenario_names),
    }
    for name, lines in files.items():
        write_lines(folder / name, lines)
    return list(files)


def write_lines(path: Path, lines: Iterable[str]) -> None:
    """Write UTF-8 text with the same line ends on every system."""
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)


def number_text(value: float) -> str:
    """The shortest text that reads back as `value`. An infinite one is written as 1e30."""
    return repr(max(-1e30, min(float(value) + 0.0, 1e30))).removesuffix(".0")


class Row(NamedTuple):
    """One side of a constraint. A two-sided one becomes two rows, since few readers take random ranges."""

    kind: str
    name: str
    side: Array
    """The right-hand side in each scenario."""
    constraint: int


class MpsWriter:
    """The lines of the three files. The core by itself is an ordinary MPS file."""

    def __init__(self, form: MatrixForm) -> None:
        self.form = form
        self.columns = list(form.column_names)
        self._taken = {*form.column_names, *form.row_names}
        self.objective, self.rhs, self.bounds = map(self.unused_name, ("OBJ", "RHS", "BND"))
        self.sign = -1 if form.maximise else 1
        self.rows: list[Row] = []
        self.names_of: list[list[str]] = [[] for _ in form.row_names]
        """The names of the rows that each constraint has become."""
        self._add_rows(form.is_plan_row)
        self.first_rows = len(self.rows)
        self._add_rows(~form.is_plan_row)

    def core(self, title: str) -> Iterator[str]:
        form = self.form
        matrix = self.form.matrix(0).tocsc()
        yield f"NAME          {title}"
        if form.maximise:
            yield from ("OBJSENSE", "    MAX")
        yield from ("ROWS", f" N  {self.objective}", *(f" {row.kind}  {row.name}" for row in self.rows))
        yield "COLUMNS"
        starts = matrix.indptr.tolist()
        rows = matrix.indices.tolist()
        values = matrix.data.tolist()
        costs = (self.sign * form.cost[0]).tolist()
        integer = form.integer.tolist()
        for n, column in enumerate(self.columns):
            if integer[n]:
                yield _fields("MARKER", "'MARKER'", "") + "               'INTORG'"
            yield _fields(column, self.objective, number_text(costs[n]))
            for entry in range(starts[n], starts[n + 1]):
                for row in self.names_of[rows[entry]]:
                    yield _fields(column, row, number_text(values[entry]))
            if integer[n]:
                yield _fields("MARKER", "'MARKER'", "") + "               'INTEND'"
        yield "RHS"
        if form.constant.any():
            yield _fields(self.rhs, self.objective, number_text(-self.sign * form.constant[0]))
        yield from (_fields(self.rhs, row.name, number_text(row.side[0])) for row in self.rows)
        yield "BOUNDS"
        bounds = zip(self.columns, form.lower[0].tolist(), form.upper[0].tolist(), integer, strict=True)
        for column, low, high, is_integer in bounds:
            if low != 0 or high < 0:
                value, kind = ("", "MI") if low == -np.inf else (number_text(low), "LO")
                yield _fields(self.bounds, column, value, kind)
            if high < np.inf or is_integer:  # readers take an integer without bounds for binary
                value, kind = ("", "PL") if high == np.inf else (number_text(high), "UP")
                yield _fields(self.bounds, column, value, kind)
        yield "ENDATA"

    def periods(self, title: str) -> Iterator[str]:
        yield from (f"TIME          {title}", "PERIODS       IMPLICIT")
        first_row = self.rows[0].name if self.first_rows else self.objective
        yield _fields(self.columns[0], first_row, f"{'':15}STAGE1")
        yield _fields(self.columns[self.form.plan_size], self.rows[self.first_rows].name, f"{'':15}STAGE2")
        yield "ENDATA"

    def scenarios(self, title: str, names: Sequence[str]) -> Iterator[str]:
        form = self.form
        random = list(self._random())
        yield from (f"STOCH         {title}", "SCENARIOS     DISCRETE")
        for k, name in enumerate(names):
            yield _fields(name, "ROOT", f"{number_text(form.probability[k]):<13}  STAGE2", "SC")
            yield from (start + number_text(values[k]) for start, values in random)
        yield "ENDATA"

    def unused_name(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _random(self) -> Iterator[tuple[str, Array]]:
        """For each number that differs by scenario, the start of its line and its values."""
        form = self.form
        for n in np.flatnonzero(varies(form.cost)):
            yield _fields(self.columns[n], self.objective, ""), self.sign * form.cost[:, n]
        for entry in np.flatnonzero(varies(form.entry_values)):
            for row in self.names_of[form.entry_rows[entry]]:
                yield _fields(self.columns[form.entry_columns[entry]], row, ""), form.entry_values[:, entry]
        for _, name, side, _ in (Row("N", self.objective, -self.sign * form.constant, -1), *self.rows):
            if (side != side[0]).any():
                yield _fields(self.rhs, name, ""), side
        for kind, bounds in (("LO", form.lower), ("UP", form.upper)):
            for n in np.flatnonzero(varies(bounds)):
                yield _fields(self.bounds, self.columns[n], "", kind), bounds[:, n]

    def _add_rows(self, is_wanted: Array) -> None:
        lower = self.form.row_lower
        upper = self.form.row_upper
        is_equation = (lower == upper).all(axis=0)
        has_side = [is_equation, *(np.isfinite(side).any(axis=0) & ~is_equation for side in (lower, upper))]
        for n, kind in np.argwhere(np.column_stack(has_side) & is_wanted[:, None]).tolist():
            name = self.form.row_names[n]
            self.names_of[n].append(self.unused_name(f"{name}_upper") if self.names_of[n] else name)
            self.rows.append(Row("EGL"[kind], self.names_of[n][-1], (lower, lower, upper)[kind][:, n], n))


def _fields(first: str, second: str, value: str, code: str = "") -> str:
    """A line in the columns of the fixed format, as far as the names are short enough."""
    return f" {code:<2} {first:<8}  {second:<8}  {value}"
