"""What every study returns: a few numbers, labelled tables, and notes on how to read them."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from epistock import data
from epistock.model import interrupts
from epistock.record import to_json
from epistock.solvers.parallel.communicator import launched_as
from epistock.solvers.summary import Summarised, Summary
from epistock.studies.wording import readable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Summarised):
    """The answer to one question. Each of its numbers and tables is also an attribute, as in `study.vss`."""

    title: str
    numbers: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    status: str = "optimal"
    """optimal if every solve behind the study was, or else the status of the first that was not.
    It is interrupted if the study holds only the part that was finished."""
    _captions: dict[str, str] = field(default_factory=dict)
    """The tables to print, with their headings."""
    _figures: dict[str, Callable[[], "Figure"]] = field(default_factory=dict)

    def __getattr__(self, name: str) -> Any:
        items = {**vars(self).get("numbers", {}), **vars(self).get("tables", {})}
        if name not in items:
            raise AttributeError(f"This study has no '{name}'. It has: {', '.join(items)}.")
        return items[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.numbers, *self.tables]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. Each table is a list of rows."""
        tables = {name: table.reset_index().to_dict("records") for name, table in self.tables.items()}
        return {"status": self.status, **self.numbers, "tables": tables, "notes": list(self.notes)}

    @interrupts.finishing()
    def save(self, path: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]] = ()) -> None:
        """Write a folder of tables and figures, or a workbook if `path` ends in .xlsx."""
        if launched_as()[0] > 0:
            return
        if Path(path).suffix.lower() == ".xlsx":
            notes = pd.DataFrame({"note": [self.title, *self.notes]})
            with data.staged_file(path, inputs) as staged:
                data.write_workbook({**self.tables, "notes": notes}, staged)
            return
        with data.staged_folder(path, inputs) as folder:
            self._write(folder)

    def _write(self, folder: Path) -> None:
        record = {"format_version": FORMAT_VERSION, "title": self.title, **self.to_dict()}
        (folder / "study.json").write_text(to_json(record, indent=1) + "\n", encoding="utf-8")
        for name, table in self.tables.items():
            data.write_table(table, folder / f"{name}.csv")
        for name, draw in self._figures.items():
            from epistock.figures.canvas import write_png

            write_png(draw(), folder / f"{name}.png")

    def _summary(self) -> Summary:
        tables = {caption: readable(self.tables[name], name) for name, caption in self._captions.items()}
        return Summary(self.title, "", tables, self.notes, most_rows=60)


def cut_short(study: Study, finished: str) -> Study:
    """`study`, marked as the part that was `finished` when an interrupt came, as in "3 of 10 values"."""
    note = f"Interrupted, so this is partial: it has {finished}."
    return replace(study, status="interrupted", notes=(note, *study.notes))


def combined(title: str, studies: Iterable[Study]) -> Study:
    """Several studies as one."""
    parts = list(studies)

    def merged(name: str) -> dict[str, Any]:
        return {key: item for part in parts for key, item in getattr(part, name).items()}

    return Study(
        title=title,
        numbers=merged("numbers"),
        tables=merged("tables"),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        status=next((part.status for part in parts if part.status != "optimal"), "optimal"),
        _captions=merged("_captions"),
        _figures=merged("_figures"),
    )
