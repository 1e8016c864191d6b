"""A results folder: the raw rows, saved after every run, from which all tables and plots are made."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epistock import data
from epistock.benchmarks.judging import judge
from epistock.model.errors import InputError

FORMAT = 1
KEY = ["problem", "size", "solver", "repeat"]

COLUMNS: dict[str, type] = {
    **{"problem": str, "axis": str, "size": int, "solver": str, "repeat": int, "verdict": str, "status": str},
    **dict.fromkeys(["seconds", "build_seconds", "solve_seconds", "certificate_seconds"], float),
    **dict.fromkeys(["process_seconds", "memory_gb", "iterations", "objective", "bound", "gap"], float),
    **dict.fromkeys(["evaluated", "evaluated_bound", "above_best"], float),
    **dict.fromkeys(["evaluation", "reason", "message", "sense", "backend", "options", "all_options"], str),
    **{"ranks": int, "workers": int, "gap_asked": float, "time_limit": float, "memory_limit_gb": float},
    **dict.fromkeys(["data", "plan", "date", "version", "cpu", "system", "libraries"], str),
}
_HISTORY: dict[str, type] = {
    **{name: COLUMNS[name] for name in KEY},
    **{"iteration": int, "seconds": float, "gap": float},
}
_POINTS = 100
"""A long history is thinned to about this many rows, evenly on the plot's logarithmic axis."""


@dataclass(eq=False)
class Store:
    """The contents of suite.json, runs.csv and history.csv."""

    folder: Path
    about: dict[str, Any]
    """The suite's name and title, the order of its problems and solvers, and published times."""
    runs: pd.DataFrame
    history: pd.DataFrame

    @classmethod
    def open(cls, folder: Path) -> "Store":
        """What is saved in `folder`, which may be nothing yet."""
        data.check_destination(folder, files=["suite.json", "runs.csv", "history.csv"])
        if not (folder / "suite.json").exists():
            for name in ("runs.csv", "history.csv", "summary.csv", "table.md", "table.tex"):
                if (folder / name).exists():
                    raise InputError(f"{folder} has a {name} that no benchmark wrote. Choose another --out.")
            return cls(folder, {}, _typed([], COLUMNS), _typed([], _HISTORY))
        try:
            about = json.loads((folder / "suite.json").read_text("utf-8"))
            if about["format"] != FORMAT:
                raise ValueError(f"they have format {about['format']}, and this epistock reads {FORMAT}")
            runs = _read(folder / "runs.csv", COLUMNS)
            history = _read(folder / "history.csv", _HISTORY)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"Cannot read the results in {folder} ({error}). Choose another --out."
            ) from None
        return cls(folder, about, judge(runs), history)

    def of(self, **values: Any) -> pd.DataFrame:
        """The rows that have these values."""
        return self.runs[(self.runs[list(values)] == pd.Series(values)).all(axis=1)]

    def order(self, column: str) -> list[str]:
        """The labels in the column "problem" or "solver": the suite's own first, then any from earlier runs."""
        return list(dict.fromkeys([*self.about[f"{column}s"], *self.runs[column]]))

    def add(self, row: dict[str, Any], history: pd.DataFrame | None = None) -> Any:
        """Save one more run. Returns its row, with the verdict so far."""
        self.runs = judge(pd.concat([self.runs, _typed([row], COLUMNS)], ignore_index=True))
        if history is not None and len(history):
            kept = np.unique(np.geomspace(1, len(history), _POINTS).round().astype(int)) - 1
            points = history.iloc[kept].assign(**{name: row[name] for name in KEY})
            self.history = pd.concat([self.history, _typed(points, _HISTORY)], ignore_index=True)
        self.save()
        return self.runs.iloc[-1]

    def drop(self, rows: pd.DataFrame) -> None:
        """Remove these runs. The files change at the next save."""
        self.runs = judge(self.runs.drop(rows.index))
        self.history = self.history.merge(self.runs[KEY])

    def save(self) -> None:
        """Replace the three files together."""
        with data.staged_folder(self.folder) as staged:
            about = json.dumps({**self.about, "format": FORMAT}, indent=2)
            (staged / "suite.json").write_text(about + "\n", "utf-8")
            data.write_table(self.runs, staged / "runs.csv", index=False)
            data.write_table(self.history, staged / "history.csv", index=False)


def _typed(rows: Any, columns: dict[str, type]) -> pd.DataFrame:
    frame = pd.DataFrame(rows).reindex(columns=list(columns)).astype(object)
    blank = {name: "" if kind is str else np.nan for name, kind in columns.items()}
    return pd.DataFrame(
        {name: frame[name].where(frame[name].notna(), blank[name]).astype(columns[name]) for name in columns}
    )


def _read(path: Path, columns: dict[str, type]) -> pd.DataFrame:
    cells = pd.read_csv(path, dtype=str, keep_default_na=False, na_values=[""], encoding="utf-8-sig")
    return _typed(cells[list(columns)], columns)
