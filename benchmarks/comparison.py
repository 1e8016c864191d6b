"""Tables and plots from the saved rows, and what `epistock.bench` returns."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from epistock import data
from epistock.benchmarks import tables
from epistock.benchmarks.store import Store
from epistock.benchmarks.summary import summarise
from epistock.model.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The results of a suite so far. It prints as the table of times."""

    folder: Path
    runs: pd.DataFrame
    """One row a run, as in runs.csv."""
    summary: pd.DataFrame
    """One row for each solver on each problem and size, as in summary.csv."""
    _headline: str

    def __repr__(self) -> str:
        return self._headline

    def _repr_markdown_(self) -> str:
        return self._headline


def publish(store: Store) -> Comparison:
    """Write the summary, the tables and the plots beside the rows."""
    from epistock.benchmarks import plots

    if store.runs.empty:
        raise InputError(f"There are no saved runs in {store.folder}. Run the suite first, or check --out.")
    summary = summarise(store)
    drawings = {"time": plots.time_against_size, "gap": plots.gap_against_time, "profile": plots.profile}
    with data.staged_folder(store.folder) as staged:
        data.write_table(summary, staged / "summary.csv", index=False)
        (staged / "table.md").write_text(tables.markdown(store, summary), "utf-8")
        (staged / "table.tex").write_text(tables.latex(store, summary), "utf-8")
        for name, draw in drawings.items():
            draw(store, summary).savefig(staged / f"{name}.png", dpi=130)
    return Comparison(store.folder, store.runs, summary, tables.headline(store, summary))
