"""The core file, in MPS format. It is parsed here because HiGHS skips damaged lines and tiny entries silently."""

import math

from epistock.data.smps.lines import SENSE_COMMENT, Line, Section

SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")

BOUND_SIDES = {
    **dict.fromkeys(("LO", "LI", "MI"), ("lower",)),
    **dict.fromkeys(("UP", "UI", "PL"), ("upper",)),
    **dict.fromkeys(("FX", "FR", "BV"), ("lower", "upper")),
}
_WITHOUT_VALUE = {"FR": (-math.inf, math.inf), "BV": (0.0, 1.0), "MI": (-math.inf,), "PL": (math.inf,)}
"""The bounds that these types set."""


class Core:
    """The numbers of a core file, by the names of their rows and columns."""

    def __init__(self, sections: list[Section]) -> None:
        self.kinds: dict[str, str] = {}
        """N, E, L or G for each row."""
        self.columns: dict[str, int] = {}
        self.entries: dict[tuple[str, str], float] = {}
        """The coefficient of each (row, column), the objective's included."""
        self.integer: set[str] = set()
        self.values: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self.bounds: dict[str, dict[str, float]] = {"lower": {}, "upper": {}}
        """The bounds that differ from 0 and infinity, or were given."""
        self.set_names: dict[str, str] = {}
        """What the file calls its RHS, RANGES and BOUNDS."""
        by_name: dict[str, Section] = {}
        for section in sections:
            if by_name.setdefault(section.name, section) is not section and section.name != SENSE_COMMENT:
                raise section.header.error(f"there is a second {section.name} section. Merge the two.")
        for name in ("ROWS", "COLUMNS"):
            if name not in by_name or not by_name[name].lines:
                raise sections[-1].header.error(
                    f"the section {name} is missing or empty. Check that this is the core file."
                )
        self._read_rows(by_name["ROWS"], by_name.get("OBJNAME"))
        self.maximise = _is_maximising(sections)
        self.rows = {name: n for n, name in enumerate(r for r, kind in self.kinds.items() if kind != "N")}
        """The positions of the constraints. Free rows other than the objective are ignored."""
        self._read_columns(by_name["COLUMNS"])
        for name in filter(by_name.get, self.values):
            self._read_sides(by_name[name])
        self._read_bounds(by_name["BOUNDS"].lines if "BOUNDS" in by_name else [])

    def _read_rows(self, section: Section, named: Section | None) -> None:
        for line in section.lines:
            line.expect([2], "type (N, E, L or G), row")
            kind = line.known("row type", line.words[0].upper(), list("NELG"))
            name = line.words[1]
            if name in self.kinds:
                raise line.error(f"the row '{name}' is declared twice. Give each row its own name.")
            self.kinds[name] = kind
        free = [name for name, kind in self.kinds.items() if kind == "N"]
        if not free:
            raise section.header.error("no row has the type N. Add one for the objective.")
        self.objective = named.header.known("objective row", _setting(named), free) if named else free[0]

    def _read_columns(self, section: Section) -> None:
        column = None
        opened: Line | None = None
        for line in section.lines:
            if len(line.words) == 3 and line.words[1].strip("'\"") == "MARKER" and "MARKER" not in self.kinds:
                line.known("marker", line.words[2].strip("'\""), ["INTEND" if opened else "INTORG"])
                opened = None if opened else line
                column = None
                continue
            line.expect([3, 5], "column, row, value, and perhaps a second row and value")
            if line.words[0] != column:
                column = line.words[0]
                if column in self.columns:
                    raise line.error(f"the column '{column}' has come before. Keep its lines together.")
                self.columns[column] = len(self.columns)
                if opened:
                    self.integer.add(column)
            for row, word in zip(line.words[1::2], line.words[2::2], strict=True):
                place = line.known("row", row, self.kinds), column
                line.assign(
                    self.entries, place, line.value(word), f"the column '{column}' in the row '{row}'"
                )
        if opened:
            raise opened.error("this INTORG marker is never closed. Add an INTEND marker.")

    def _read_sides(self, section: Section) -> None:
        for line in section.lines:
            line.expect([2, 3, 4, 5], f"{section.name} name, row, value, and perhaps a second row and value")
            pairs = line.words[len(line.words) % 2 :]
            self._check_set(line, section.name, line.words[0] if len(line.words) % 2 else "")
            for row, word in zip(pairs[::2], pairs[1::2], strict=True):
                line.known("row", row, self.kinds if section.name == "RHS" else self.rows)
                value = self.side(line, section.name, row, word)
                line.assign(self.values[section.name], row, value, f"the row '{row}' in {section.name}")

    def side(self, line: Line, section: str, row: str, word: str) -> float:
        """A right-hand side or range. It may be infinite only where that lifts the constraint."""
        value = line.value(word, may_be_infinite=True)
        lifts = section == "RANGES" or self.kinds[row] == ("L" if value > 0 else "G")
        if section == "RANGES" and math.isinf(self.values["RHS"].get(row, 0)):
            raise line.error(f"the row '{row}' has no finite right-hand side, so it cannot have a range.")
        return line.value(word, lifts and (section == "RANGES" or row not in self.values["RANGES"]))

    def _read_bounds(self, lines: list[Line]) -> None:
        for line in lines:
            kind = line.known("bound type", line.words[0].upper(), BOUND_SIDES)
            has_value = kind not in _WITHOUT_VALUE or len(line.words) == 4
            if has_value:
                line.expect([3, 4], "type, bounds name, column, value")
            else:
                line.expect([2, 3], "type, bounds name, column")
            *named, column = line.words[1 : len(line.words) - has_value]
            self._check_set(line, "BOUNDS", "".join(named))
            line.known("column", column, self.columns)
            value = bound_value(line, kind, line.words[-1]) if has_value else 0.0
            for side, bound in zip(BOUND_SIDES[kind], _WITHOUT_VALUE.get(kind, (value, value)), strict=False):
                line.assign(self.bounds[side], column, bound, f"the {side} bound of '{column}'")
            if kind in ("LI", "UI", "BV"):
                self.integer.add(column)
        # By the format's custom, a negative upper bound lifts the default lower bound of zero,
        # and an integer column without bounds is binary.
        lower, upper = self.bounds.values()
        lower |= {column: -math.inf for column, high in upper.items() if high < 0 and column not in lower}
        upper |= dict.fromkeys(self.integer - {*lower, *upper}, 1.0)

    def _check_set(self, line: Line, section: str, name: str) -> None:
        if self.set_names.setdefault(section, name) != name:
            first = self.set_names[section]
            raise line.error(f"{section} is called '{name}' here and '{first}' above. Keep to one name.")


def bound_value(line: Line, kind: str, word: str) -> float:
    """A bound's value. It may be infinite only on the side where that means no bound."""
    open_side = "lower" if word.startswith("-") else "upper"
    return line.value(word, kind in _WITHOUT_VALUE or BOUND_SIDES[kind] == (open_side,))


def _setting(section: Section) -> str:
    words = [*section.header.words[1:], *(word for line in section.lines for word in line.words)]
    if len(words) != 1:
        raise section.header.error(f"{section.name} takes one word, not {len(words)}.")
    return words[0]


def _is_maximising(sections: list[Section]) -> bool:
    """The sense that OBJSENSE states, or else a comment. Without either, the objective is minimised."""
    senses = "MIN", "MAX", "MINIMIZE", "MAXIMIZE"
    stated = [section for section in sections if section.name == "OBJSENSE"]
    stated = stated or [section for section in sections if section.name == SENSE_COMMENT]
    found = {each.header.known("sense", _setting(each).upper(), senses)[:3] for each in stated}
    if len(found) > 1:
        raise stated[-1].header.error("the comments give both senses. State the right one under OBJSENSE.")
    return found == {"MAX"}
