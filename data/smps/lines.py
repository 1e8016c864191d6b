"""The text of an SMPS file as sections of lines, each with its file and line number."""

import math
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from epistock.data.tabular.decoding import read_text
from epistock.data.tabular.limits import read_bytes
from epistock.model.arrays import LARGEST
from epistock.model.errors import InputError, unknown

NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([ed][+-]?[0-9]+)?", re.IGNORECASE)
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_FIXED_FIELDS = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) *")
_SENSE_COMMENT = re.compile(r"\*\s*(?:OBJ)?SENSE\s*:?\s*(MAX|MIN)(?:IMI[SZ]E)?\s*", re.IGNORECASE)
"""PuLP states the sense of the objective only in a comment, as *SENSE:Maximize."""
SENSE_COMMENT = "*SENSE"
_DOLLAR = re.compile(r"(?<=\s)\$\S*")
_DECLARING_FIELD = {"ROWS": 1, "COLUMNS": 0, "RHS": 0, "RANGES": 0, "BOUNDS": 1}
"""The field in which each section of the core gives a new name, which may start with $."""


class Line(NamedTuple):
    """The words of one line."""

    file: str
    number: int
    words: list[str]

    def error(self, message: object) -> InputError:
        """An error that names this line."""
        return InputError(f"{self.file}, line {self.number}: {message}")

    def expect(self, counts: Collection[int], layout: str) -> None:
        """Refuse the line unless it has one of these numbers of words."""
        if len(self.words) not in counts:
            raise self.error(f"found {len(self.words)} field(s). Write the line as: {layout}.")

    def known(self, what: str, name: str, names: Collection[str]) -> str:
        """`name`, which must be among `names`."""
        if name not in names:
            raise self.error(unknown(what, name[:80], names))
        return name

    def assign(self, values: dict[Any, Any], key: Any, value: Any, what: str) -> None:
        """Set `values[key]`. Published files repeat entries, which is accepted if the value is the same."""
        if values.setdefault(key, value) != value:
            raise self.error(f"{what} has a second value, {value}, after {values[key]}. Delete one.")

    def value(self, word: str, may_be_infinite: bool = False) -> float:
        """`word` as a number. In a limit, anything beyond 1e15 means that there is none."""
        if not (NUMBER.fullmatch(word) or _INFINITY.fullmatch(word)):
            raise self.error(f"'{word[:80]}' is not a number. Correct it.")
        number = float(word.lower().replace("d", "e"))
        if abs(number) < LARGEST:
            return number
        if not may_be_infinite:
            raise self.error(f"{word[:80]} is too large. Keep this number below {LARGEST:g}.")
        return math.copysign(math.inf, number)


class Section(NamedTuple):
    """A header, which starts in the first column, and the indented lines under it."""

    name: str
    header: Line
    lines: list[Line]


def read_sections(
    path: Path, names: Collection[str], encoding: str | None, fixed: bool, declared: Collection[str] = ()
) -> list[Section]:
    """The sections up to ENDATA. With `fixed`, fields are cut by column, so that names may hold spaces.

    A comment that gives the objective's sense becomes a section SENSE_COMMENT, at the start.
    `declared` are the names from the core file, so that one which starts with $ is not taken for a comment.
    """
    sections: list[Section] = []
    senses: list[Section] = []
    file = str(path)
    has_ended = False
    line = Line(file, 1, [])
    dollar_names = {word for name in declared for word in name.split() if word.startswith("$")}
    for number, text in enumerate(re.split(r"\r\n|\r|\n", _text_of(path, encoding).rstrip("\x1a\r\n")), 1):
        if "OBJSENSE" in names and (sense := _SENSE_COMMENT.fullmatch(text)):
            senses.append(Section(SENSE_COMMENT, Line(file, number, ["*", sense[1]]), []))
        if text.startswith(("*", "$")):
            continue
        if "$" in text:
            text = _without_comment(text, sections[-1].name if sections else "", dollar_names)
        if not text.strip():
            continue
        line = Line(file, number, text.split())
        if has_ended:
            raise line.error("there is text after ENDATA. Delete it, or move ENDATA to the end.")
        if not text[0].isspace():
            name = line.words[0].upper()
            has_ended = name == "ENDATA"
            if name not in names and not has_ended:
                raise line.error(
                    f"{unknown('section', line.words[0][:80], names)} Lines of data are indented."
                )
            sections.append(Section(name, line, []))
        elif not sections:
            raise line.error("data comes before the first section. Start each section's name in column 1.")
        elif fixed and (fields := _FIXED_FIELDS.fullmatch(text.ljust(61))):
            sections[-1].lines.append(Line(file, number, [f.strip() for f in fields.groups() if f.strip()]))
        else:
            sections[-1].lines.append(line)
    if not has_ended:
        raise line.error("the file ends here without ENDATA. Check that it is complete.")
    if len(sections) == 1:
        raise line.error("nothing comes before ENDATA. Check that the file is complete.")
    for section in sections:
        if section.name in ("NAME", "TIME", "STOCH") and section.lines:
            raise section.lines[0].error(
                f"no data belongs under {section.name}. A section's header is missing."
            )
    return [*senses, *sections[:-1]]


def _without_comment(text: str, section: str, dollar_names: set[str]) -> str:
    """`text` up to a field that starts with $, unless that is a name. Names that it declares join `dollar_names`."""
    for word in _DOLLAR.finditer(text):
        before = text[: word.start()]
        fields = len(before.split())
        if fields == _DECLARING_FIELD.get(section) and text[0].isspace() and (fields or _has_values(text)):
            dollar_names.add(word[0])
        elif word[0] not in dollar_names:
            return before.rstrip()
    return text


def _has_values(text: str) -> bool:
    """Whether a line that starts with $ goes on as data do, with a row and a number."""
    words = text.split()
    return len(words) >= 3 and bool(NUMBER.fullmatch(words[2]))


def has_spaced_names(paths: Iterable[Path], encoding: str | None) -> bool:
    """Whether several lines have a space inside a field of the fixed format. A single such line is taken as damage."""
    lines = (text for path in paths for text in _text_of(path, encoding).splitlines())
    matches = filter(None, (_FIXED_FIELDS.fullmatch(_DOLLAR.split(text)[0].ljust(61)) for text in lines))
    return sum(any(" " in field.strip() for field in match.groups()) for match in matches) > 1


def _text_of(path: Path, encoding: str | None) -> str:
    """Fall back on Latin-1, since old files have stray bytes in their comments."""
    try:
        return read_text(path, encoding)
    except InputError:
        return read_bytes(path).decode("latin-1")
