"""Writing a linear matrix form as SMPS, in free format, with the first scenario as the core."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.two_stage.matrix_form import MatrixForm


def write_smps(form: MatrixForm, scenario_names: Sequence[str], folder: Path, stem: str) -> list[str]:
    """Write STEM.cor, STEM.tim and STEM.sto, and return their names. All names in `form` must be free of spaces."""
    if not (form.plan_size and form.recourse_size):
        raise InputError("SMPS needs variables in both stages. Export this problem as .mps or .lp instead.")
    writer, title = _Writer(form), "_".join(stem.split())
    files = {
        f"{stem}.cor": ("NAME", writer.core()),
        f"{stem}.tim": ("TIME", writer.periods()),
        f"{stem}.sto": ("STOCH", writer.scenarios(scenario_names)),
    }
    for name, (header, lines) in files.items():
        with (folder / name).open("w", encoding="utf-8", newline="\n") as file:
            file.write(f"{header:<14}{title}\n")
            file.writelines(f"{line}\n" for line in lines)
            file.write("ENDATA\n")
    return list(files)


class _Writer:
    def __init__(self, form: MatrixForm) -> None:
        self.form, self.columns = form, list(form.column_names)
        self._taken = {*form.column_names, *form.row_names}
        self.objective, self.rhs, self.bounds = map(self._fresh, ("OBJ", "RHS", "BND"))
        self.sign = -1 if form.maximise else 1
        self.rows: list[tuple[str, str, Array]] = []
        """The type, name and right-hand side by scenario. A two-sided row becomes two, as few read random ranges."""
        self.names_of: list[list[str]] = [[] for _ in form.row_names]
        self._add_rows(np.flatnonzero(form.is_plan_row))
        self.first_rows = len(self.rows)
        self._add_rows(np.flatnonzero(~form.is_plan_row))
        if len(self.rows) == self.first_rows:  # the time file must name a row of the second period
            self.rows.append(("G", self._fresh("EMPTY"), np.zeros(len(form.probability))))

    def core(self) -> Iterator[str]:
        form = self.form
        if form.maximise:
            yield from ("OBJSENSE", "    MAX")
        yield from (
            "ROWS",
            f" N  {self.objective}",
            *(f" {kind}  {name}" for kind, name, _ in self.rows),
            "COLUMNS",
        )
        order = np.argsort(form.entry_columns, kind="stable")
        starts = np.searchsorted(form.entry_columns[order], np.arange(len(self.columns) + 1))
        for n, column in enumerate(self.columns):
            if form.integer[n]:
                yield _fields("MARKER", "'MARKER'", "") + "               'INTORG'"
            yield _fields(column, self.objective, _number(self.sign * form.cost[0, n]))
            for entry in order[starts[n] : starts[n + 1]]:
                value = _number(form.entry_values[0, entry])
                yield from (_fields(column, row, value) for row in self.names_of[form.entry_rows[entry]])
            if form.integer[n]:
                yield _fields("MARKER", "'MARKER'", "") + "               'INTEND'"
        yield "RHS"
        if form.constant.any():
            yield _fields(self.rhs, self.objective, _number(-self.sign * form.constant[0]))
        yield from (_fields(self.rhs, name, _number(side[0])) for _, name, side in self.rows)
        yield "BOUNDS"
        for n, column in enumerate(self.columns):
            low, high = form.lower[0, n], form.upper[0, n]
            if low != 0 or high < 0:
                yield _fields(self.bounds, column, *(("", "MI") if low == -np.inf else (_number(low), "LO")))
            if high < np.inf or form.integer[n]:  # readers take an integer without bounds for binary
                yield _fields(self.bounds, column, *(("", "PL") if high == np.inf else (_number(high), "UP")))

    def periods(self) -> Iterator[str]:
        yield "PERIODS       IMPLICIT"
        starts = (
            (self.columns[0], self.rows[0][1] if self.first_rows else self.objective),
            (self.columns[self.form.plan_size], self.rows[self.first_rows][1]),
        )
        for stage, (column, row) in enumerate(starts, 1):
            yield _fields(column, row, f"{'':15}STAGE{stage}")

    def scenarios(self, names: Sequence[str]) -> Iterator[str]:
        form, random = self.form, list(self._random())
        yield "SCENARIOS     DISCRETE"
        for k, name in enumerate(names):
            yield _fields(name, "ROOT", f"{_number(form.probability[k]):<13}  STAGE2", "SC")
            yield from (start + _number(values[k]) for start, values in random)

    def _random(self) -> Iterator[tuple[str, Array]]:
        """How the line starts for each number that differs by scenario, and its values."""
        form = self.form
        for n in _varying(form.cost):
            yield _fields(self.columns[n], self.objective, ""), self.sign * form.cost[:, n]
        for entry in _varying(form.entry_values):
            for row in self.names_of[form.entry_rows[entry]]:
                yield _fields(self.columns[form.entry_columns[entry]], row, ""), form.entry_values[:, entry]
        for _, name, side in (("N", self.objective, -self.sign * form.constant), *self.rows):
            if (side != side[0]).any():
                yield _fields(self.rhs, name, ""), side
        for kind, bounds in (("LO", form.lower), ("UP", form.upper)):
            yield from (
                (_fields(self.bounds, self.columns[n], "", kind), bounds[:, n]) for n in _varying(bounds)
            )

    def _add_rows(self, rows: Array) -> None:
        for n in rows:
            low, high = self.form.row_lower[:, n], self.form.row_upper[:, n]
            sides = [("E", low)] if (low == high).all() else [("G", low), ("L", high)]
            for kind, side in (pair for pair in sides if np.isfinite(pair[1]).any()):
                name = self.form.row_names[n]
                self.names_of[n].append(self._fresh(f"{name}_upper") if self.names_of[n] else name)
                self.rows.append((kind, self.names_of[n][-1], side))

    def _fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name


def _varying(values: Array) -> Iterable[int]:
    return np.flatnonzero((values != values[0]).any(axis=0)).tolist() if values.strides[0] else []


def _fields(first: str, second: str, value: str, code: str = "") -> str:
    """In the columns of the fixed format, as far as the names are short enough."""
    return f" {code:<2} {first:<8}  {second:<8}  {value}"


def _number(value: float) -> str:
    return repr(max(-1e30, min(float(value) + 0.0, 1e30))).removesuffix(".0")
