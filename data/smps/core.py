"""The core file. HiGHS reads it, after a check: left alone, it skips or misreads a damaged line in silence."""

import math
import tempfile
from pathlib import Path
from typing import Any

from epistock.data.smps.lines import Line, Section
from epistock.model.errors import InputError

SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")

_BOUND_SIDES = {
    "LO": "l",
    "LI": "l",
    "UP": "u",
    "UI": "u",
    "FX": "lu",
    "FR": "lu",
    "BV": "lu",
    "MI": "l",
    "PL": "u",
}
_WITHOUT_VALUE = ("FR", "BV", "MI", "PL")


class Core:
    """The names in a core file, and `lp`, which is HiGHS's reading of it."""

    def __init__(self, sections: list[Section]) -> None:
        self.kinds: dict[str, str] = {}
        """N, E, L or G for each row."""
        self.columns: dict[str, int] = {}
        self.values: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self.set_names: dict[str, str] = {}
        """What the file calls its RHS, RANGES and BOUNDS."""
        by_name: dict[str, Section] = {}
        for section in sections:
            if by_name.setdefault(section.name, section) is not section:
                raise section.header.error(f"there is a second {section.name} section. Merge the two.")
        last = sections[-1].header
        for name in ("ROWS", "COLUMNS"):
            if name not in by_name or not by_name[name].lines:
                raise last.error(f"the section {name} is missing or empty. Check that this is the core file.")
        self._read_rows(by_name["ROWS"], by_name.get("OBJNAME"))
        self.maximise = "OBJSENSE" in by_name and _is_maximising(by_name["OBJSENSE"])
        self.rows = {name: n for n, name in enumerate(r for r, kind in self.kinds.items() if kind != "N")}
        """The constraints. Free rows other than the objective play no part."""
        self._alias = {self.objective: "cost"} | {name: f"r{n}" for name, n in self.rows.items()}
        text = ["NAME", "ROWS", *(f" {self.kinds[name]} {alias}" for name, alias in self._alias.items())]
        text += ["COLUMNS", *self._read_columns(by_name["COLUMNS"])]
        for name, read in (
            ("RHS", self._read_sides),
            ("RANGES", self._read_sides),
            ("BOUNDS", self._read_bounds),
        ):
            if name in by_name:
                text += [name, *read(by_name[name])]
        self.lp = _read_by_highs([*text, "ENDATA\n"], last.file)

    def _read_rows(self, section: Section, named: Section | None) -> None:
        for line in section.lines:
            line.expect([2], "type (N, E, L or G), row")
            kind, name = line.known("row type", line.words[0].upper(), list("NELG")), line.words[1]
            if name in self.kinds:
                raise line.error(f"the row '{name}' is declared twice. Give each row its own name.")
            self.kinds[name] = kind
        free = [name for name, kind in self.kinds.items() if kind == "N"]
        if not free:
            raise section.header.error("no row has the type N. Add one for the objective.")
        self.objective = named.header.known("objective row", _setting(named), free) if named else free[0]

    def _read_columns(self, section: Section) -> list[str]:
        text, rows, column = [], set[str](), None
        opened: Line | None = None
        for line in section.lines:
            if len(line.words) == 3 and line.words[1].strip("'\"") == "MARKER" and "MARKER" not in self.kinds:
                marker = line.known("marker", line.words[2].strip("'\""), ["INTEND" if opened else "INTORG"])
                opened, column = None if opened else line, None
                text.append(f" marker 'MARKER' '{marker}'")
                continue
            line.expect([3, 5], "column, row, value, and perhaps a second row and value")
            if line.words[0] != column:
                column, rows = line.words[0], set()
                if column in self.columns:
                    raise line.error(f"the column '{column}' has come before. Keep its lines together.")
                self.columns[column] = len(self.columns)
            for row, word in zip(line.words[1::2], line.words[2::2], strict=True):
                if line.known("row", row, self.kinds) in rows:
                    raise line.error(
                        f"the column '{column}' has a second value in the row '{row}'. Delete one."
                    )
                rows.add(row)
                value = line.value(word)
                # An entry in a free row is kept as a zero, since it may be all that declares its column.
                alias, value = (self._alias[row], value) if row in self._alias else ("free", 0.0)
                text.append(f" c{self.columns[column]} {alias} {value!r}")
        if opened:
            raise opened.error("this INTORG marker is never closed. Add an INTEND marker.")
        return text

    def _read_sides(self, section: Section) -> list[str]:
        values = self.values[section.name]
        for line in section.lines:
            line.expect([2, 3, 4, 5], f"{section.name} name, row, value, and perhaps a second row and value")
            pairs = line.words[len(line.words) % 2 :]
            self._check_set(line, section.name, line.words[0] if len(line.words) % 2 else "")
            for row, word in zip(pairs[::2], pairs[1::2], strict=True):
                if line.known("row", row, self.kinds if section.name == "RHS" else self.rows) in values:
                    raise line.error(f"the row '{row}' has a second value in {section.name}. Delete one.")
                values[row] = self.side(line, section.name, row, word)
        return [
            f" set {self._alias[row]} {_text(value)}" for row, value in values.items() if row in self._alias
        ]

    def side(self, line: Line, section: str, row: str, word: str) -> float:
        """A right-hand side or range. It may be infinite only where that lifts the constraint."""
        value = line.value(word, may_be_infinite=True)
        lifts = section == "RANGES" or self.kinds[row] == ("L" if value > 0 else "G")
        if section == "RANGES" and math.isinf(self.values["RHS"].get(row, 0)):
            raise line.error(f"the row '{row}' has no finite right-hand side, so it cannot have a range.")
        return line.value(word, lifts and (section == "RANGES" or row not in self.values["RANGES"]))

    def _read_bounds(self, section: Section) -> list[str]:
        text, seen, negative = [], set(), []
        for line in section.lines:
            kind = line.known("bound type", line.words[0].upper(), _BOUND_SIDES)
            has_value = kind not in _WITHOUT_VALUE or len(line.words) == 4
            line.expect([2 + has_value, 3 + has_value], "type, bounds name, column" + ", value" * has_value)
            *named, column = line.words[1 : len(line.words) - has_value]
            self._check_set(line, "BOUNDS", "".join(named))
            at = self.columns[line.known("column", column, self.columns)]
            for side in _BOUND_SIDES[kind]:
                if (at, side) in seen:
                    raise line.error(
                        f"this bound of '{column}' has been set before. Delete one of the lines."
                    )
                seen.add((at, side))
            value = bound_value(line, kind, line.words[-1]) if has_value else 0.0
            text.append(f" {kind} set c{at} {'' if kind in _WITHOUT_VALUE else _text(value)}")
            if kind in ("UP", "UI") and value < 0:
                negative.append(at)
        # By the format's custom, a negative upper bound lifts the default lower bound of zero.
        return [*(f" MI set c{at}" for at in negative if (at, "l") not in seen), *text]

    def _check_set(self, line: Line, section: str, name: str) -> None:
        if self.set_names.setdefault(section, name) != name:
            first = self.set_names[section]
            raise line.error(f"{section} is called '{name}' here and '{first}' above. Keep to one name.")


def bound_value(line: Line, kind: str, word: str) -> float:
    """A bound's value. It may be infinite only on the side where that means no bound."""
    sides = _BOUND_SIDES[kind]
    return line.value(word, kind in _WITHOUT_VALUE or sides == ("l" if word.startswith("-") else "u"))


def _setting(section: Section) -> str:
    words = [*section.header.words[1:], *(word for line in section.lines for word in line.words)]
    if len(words) != 1:
        raise section.header.error(f"{section.name} takes one word, not {len(words)}.")
    return words[0]


def _is_maximising(section: Section) -> bool:
    senses = "MIN", "MAX", "MINIMIZE", "MAXIMIZE"
    return section.header.known("sense", _setting(section).upper(), senses).startswith("MAX")


def _text(value: float) -> str:
    return repr(max(-1e30, min(value, 1e30)))


def _read_by_highs(text: list[str], file: str) -> Any:
    """HiGHS gets a copy in free format with plain names, since it goes by the suffix and trips over spaces."""
    import highspy

    text.insert(3, " N free")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "core.mps"
        copy.write_text("\n".join(text), encoding="ascii")
        if highs.readModel(str(copy)) == highspy.HighsStatus.kError:
            raise InputError(f"{file}: HiGHS cannot read this core file. Check its bounds and ranges.")
    return highs.getLp()
