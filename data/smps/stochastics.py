"""The stochastics file, as independent factors that each set some numbers of the core."""

from dataclasses import dataclass, field
from typing import NamedTuple

from epistock.data.probabilities import rescaled
from epistock.data.smps.core import BOUND_SIDES, Core, bound_value
from epistock.data.smps.lines import NUMBER, Line, Section
from epistock.model.arrays import Array
from epistock.model.errors import InputError

SECTIONS = ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS")

_SUM_TOLERANCE = 1.001e-4
"""A sum this close to 1 is accepted, however many digits were written."""

_OPERATIONS = ("REPLACE", "ADD", "MULTIPLY")


class Element(NamedTuple):
    """One number of the core. `kind` is cost, entry, lower, upper, RHS, RANGES, constant or unused."""

    kind: str
    row: str = ""
    column: str = ""


@dataclass(eq=False)
class Factor:
    """A random element, a block, or the list of scenarios."""

    line: Line
    title: str
    operation: str
    law: str = "DISCRETE"
    outcomes: list[dict[Element, float]] = field(default_factory=list)
    """A continuous law has two entries here, which hold its parameters."""
    written: list[str] = field(default_factory=list)
    """The outcomes' probabilities as text, whose digits show how they were rounded."""
    probability: Array = field(init=False)
    names: dict[str, int] = field(default_factory=dict)
    """The scenarios' own names."""


class Stochastics:
    """Reads the sections into `factors`."""

    def __init__(self, sections: list[Section], core: Core, periods: list[str]) -> None:
        self.core = core
        self.periods = periods
        self._factors: dict[object, Factor] = {}
        self._owners: dict[Element, Factor] = {}
        for section in (section for section in sections if section.name not in ("STOCH", "NAME")):
            header = section.header
            header.expect([1, 2, 3], f"{section.name} DISCRETE, and perhaps REPLACE, ADD or MULTIPLY")
            words = [word.upper() for word in header.words[1:]]
            operation = words.pop() if words and words[-1] in _OPERATIONS else "REPLACE"
            laws = ["DISCRETE", "UNIFORM", "NORMAL"] if section.name == "INDEP" else ["DISCRETE"]
            law = header.known("distribution", " ".join(words) or "DISCRETE", laws)
            if section.name == "INDEP":
                self._read_independent(section, law, operation)
            else:
                self._read_outcomes(section, operation)
        self.factors = list(self._factors.values())
        if not self.factors:
            raise sections[-1].header.error("nothing is random. Add an INDEP, BLOCKS or SCENARIOS section.")
        for factor in (factor for factor in self.factors if factor.law == "DISCRETE"):
            what = f"{factor.line.file}, line {factor.line.number}: the probabilities of {factor.title}"
            if (probability := rescaled(factor.written, what, _SUM_TOLERANCE)) is None:
                raise InputError(f"{what} add up to {sum(map(float, factor.written)):.6g}. Make that 1.")
            factor.probability = probability

    def _read_independent(self, section: Section, law: str, operation: str) -> None:
        for line in section.lines:
            start = 3 if self._is_bound(line) else 2
            last = "probability" if law == "DISCRETE" else "second parameter"
            line.expect([start + 2, start + 3], f"column, row, value, period, {last}")
            if len(line.words) == start + 3:
                self._check_period(line, line.words[-2])
            changes = self._changes(line, line.words[: start + 1], operation)
            title = " ".join(line.words[:start])
            factor = self._factor(tuple(changes), Factor(line, title, operation, law))
            self._claim(line, factor, changes)
            factor.outcomes.append(changes)
            if law == "DISCRETE":
                factor.written.append(_probability(line, line.words[-1]))
                continue
            first = line.value(line.words[start])
            second = line.value(line.words[-1])
            if len(factor.outcomes) > 1:
                raise line.error(
                    f"{title} has a distribution already, in line {factor.line.number}. Delete one."
                )
            if second < (first if law == "UNIFORM" else 0):
                raise line.error(
                    "UNIFORM takes the lower end and then the upper, and NORMAL the mean and the variance."
                )
            factor.outcomes.append(dict.fromkeys(changes, second))

    def _read_outcomes(self, section: Section, operation: str) -> None:
        opener = "BL" if section.name == "BLOCKS" else "SC"
        open_outcome = self._open_block if opener == "BL" else self._open_scenario
        factor = None
        seen = dict[Element, float]()
        for line in section.lines:
            is_data = (
                opener in self.core.columns and len(line.words) in (3, 5) and line.words[1] in self.core.kinds
            )
            if line.words[0] == opener and not is_data:
                factor = open_outcome(line, operation)
                seen = {}
                continue
            if factor is None:
                raise line.error(f"data comes before the first {opener} line. Add that line.")
            if self._is_bound(line):
                line.expect([4], "type, bounds name, column, value")
                entries = [line.words]
            else:
                line.expect([3, 5], "column, row, value, and perhaps a second row and value")
                entries = [[line.words[0], *line.words[n : n + 2]] for n in range(1, len(line.words), 2)]
            for words in entries:
                changes = self._changes(line, words, operation)
                for element, value in changes.items():
                    line.assign(seen, element, value, f"under one {opener} line, {' '.join(words[:-1])}")
                self._claim(line, factor, changes)
                factor.outcomes[-1].update(changes)

    def _open_block(self, line: Line, operation: str) -> Factor:
        """A block's later outcomes list only where they differ from its first."""
        line.expect([3, 4], "BL, block, period, probability")
        if len(line.words) == 4:
            self._check_period(line, line.words[2])
        factor = self._factor(line.words[1], Factor(line, f"the block {line.words[1]}", operation))
        factor.outcomes.append(dict(factor.outcomes[0]) if factor.outcomes else {})
        factor.written.append(_probability(line, line.words[-1]))
        return factor

    def _open_scenario(self, line: Line, operation: str) -> Factor:
        """A scenario lists only where it differs from its parent, which is the core if that is ROOT."""
        line.expect([4, 5], "SC, scenario, parent, probability, period")
        if len(line.words) == 5:
            self._check_period(line, line.words[4])
        name, parent = line.words[1:3]
        factor = self._factor(None, Factor(line, "the scenarios", operation))
        if name in factor.names:
            raise line.error(f"there is a scenario '{name}' already. Give each its own name.")
        if parent not in factor.names:
            line.known("parent", parent.strip("'\""), ["ROOT", *factor.names])
        parent_at = factor.names.get(parent, factor.names.get(parent.strip("'\"")))
        factor.names[name] = len(factor.outcomes)
        factor.outcomes.append({} if parent_at is None else dict(factor.outcomes[parent_at]))
        factor.written.append(_probability(line, line.words[3]))
        return factor

    def _factor(self, key: object, new: Factor) -> Factor:
        factor = self._factors.setdefault(key, new)
        if (factor.law, factor.operation) != (new.law, new.operation):
            raise new.line.error(
                f"{new.title} is random in another way in line {factor.line.number}. Keep one."
            )
        return factor

    def _claim(self, line: Line, factor: Factor, changes: dict[Element, float]) -> None:
        for element in changes:
            if (owner := self._owners.setdefault(element, factor)) is not factor:
                raise line.error(
                    f"this number is already random, through line {owner.line.number}. Keep one."
                )

    def _is_bound(self, line: Line) -> bool:
        words = line.words
        core = self.core
        may_be_bound = words[0] in ("LO", "UP", "FX") and len(words) > 3
        return may_be_bound and not (words[0] in core.columns and words[1] in core.kinds)

    def _changes(self, line: Line, words: list[str], operation: str) -> dict[Element, float]:
        """What `column row value` or `type bounds column value` sets."""
        core = self.core
        is_plain = operation == "REPLACE"
        if len(words) == 4:
            column = line.known("column", words[2], core.columns)
            value = bound_value(line, words[0], words[3]) if is_plain else line.value(words[3])
            return {Element(side, column=column): value for side in BOUND_SIDES[words[0]]}
        column = words[0]
        row = line.known("row", words[1], core.kinds)
        word = words[2]
        kind = self._kind(line, column)
        if row not in core.rows:
            if kind == "RANGES":
                raise line.error(f"the row '{row}' is no constraint, so it cannot have a range.")
            kind = "unused" if row != core.objective else "cost" if kind == "entry" else "constant"
        if kind in core.values:
            return {Element(kind, row): core.side(line, kind, row, word) if is_plain else line.value(word)}
        return {Element(kind, row, "" if kind == "constant" else column): line.value(word)}

    def _kind(self, line: Line, name: str) -> str:
        """Whether a line's first name is a column, the right-hand side or the ranges."""
        core = self.core
        if name in core.columns:
            return "entry"
        sets = {"RHS": "RHS", "rhs": "RHS", "RANGES": "RANGES"}
        if not core.set_names.get("RHS"):
            sets |= {"RIGHT": "RHS", "RHS1": "RHS", "B": "RHS"}
        sets |= {core.set_names[kind]: kind for kind in ("RANGES", "RHS") if core.set_names.get(kind)}
        return sets.get(name) or line.known("column or right-hand side", name, [*sets, *core.columns])

    def _check_period(self, line: Line, word: str) -> None:
        """Refuse only a stray number. With two stages the period is redundant, and files often misname it."""
        if NUMBER.fullmatch(word):
            line.known("period", word, self.periods)


def _probability(line: Line, word: str) -> str:
    if not 0 <= line.value(word) <= 1:
        raise line.error(f"a probability must be from 0 to 1, not {word}.")
    return word.lower().replace("d", "e")
