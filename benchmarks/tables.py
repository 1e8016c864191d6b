"""The results as a Markdown page and as a LaTeX table."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from epistock.benchmarks.store import Store
from epistock.benchmarks.summary import task_title

Grid = list[list[str]]

_CAPTION = (
    "Seconds to the certified gap, building and certificate included. "
    "Where a run was repeated: the median (fastest-slowest)."
)
STOPPED_SHORT = ("time_limit", "iteration_limit", "residual_test", "killed")
_TIMED = (*STOPPED_SHORT, "memory_limit")
_PHASES = ("build", "solve", "certificate", "process")
_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"},
}


def outcome(verdict: str, seconds: float, gap: float, unit: str = "") -> str:
    """The time of a run that met the gap. For any other run, the verdict comes first."""
    if verdict == "optimal":
        return _seconds_text(seconds) + unit
    text = verdict.replace("_", " ")
    if verdict in _TIMED and math.isfinite(seconds):
        reached = f"gap {gap:.1e}" if math.isfinite(gap) else "no gap"
        text += f" at {_seconds_text(seconds)}{unit}, {reached}"
    return text


def headline(store: Store, summary: pd.DataFrame) -> str:
    """The table of times in Markdown, with its notes."""
    parts = [f"# {_escaped(store.about['title'])}", _CAPTION, _markdown(_times(store, summary))]
    return "\n\n".join([*parts, "\n".join(f"- {_escaped(note)}" for note in _notes(store, summary))]) + "\n"


def markdown(store: Store, summary: pd.DataFrame) -> str:
    """The headline, then each solver's phases, memory and plan."""
    parts = [headline(store, summary).strip()]
    for _, rows in summary.groupby(["problem", "size"], sort=False):
        parts += [f"## {_escaped(task_title(rows.iloc[0]))}", _markdown(_details(rows))]
    return "\n\n".join(parts) + "\n"


def latex(store: Store, summary: pd.DataFrame) -> str:
    """The table of times, for a paper."""

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(char, char) for char in text)

    header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in _times(store, summary))
    caption = " ".join([f"{store.about['title']}.", _CAPTION, *_conditions(store)])
    lines = [
        r"% Needs \usepackage{booktabs,graphicx}.",
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{escaped(caption)}}}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{l{'r' * header.count(' & ')}}}",
        *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def published(store: Store, problem: str) -> list[dict[str, Any]]:
    """The rows from elsewhere that belong to this problem."""
    return [row for row in store.about["published"] if row["problem"] == problem]


def _times(store: Store, summary: pd.DataFrame) -> Grid:
    tasks = summary.drop_duplicates(["problem", "size"]).to_dict("records")
    cells = {(row["solver"], task_title(row)): _cell(row) for row in summary.to_dict("records")}
    titles = [task_title(task) for task in tasks]
    grid = [["Solver", *titles]]
    for solver in store.order("solver"):
        grid.append([solver, *(cells.get((solver, title), "not run") for title in titles)])
    for row in store.about["published"]:
        times = (
            row["seconds"].get(str(t["size"]), "") if t["problem"] == row["problem"] else "" for t in tasks
        )
        texts = (f"{time:,}" if isinstance(time, float) else time for time in times)
        grid.append([f"{row['label']} (other hardware)", *texts])
    return grid


def _cell(row: Any) -> str:
    text = outcome(row["verdict"], row["seconds"], row["gap"])
    if row["runs_alike"] < row["runs"]:
        return f"{text} (in {row['runs_alike']} of {row['runs']} runs)"
    if row["runs"] > 1 and row["verdict"] in ("optimal", *_TIMED):
        return f"{text} ({_seconds_text(row['fastest'])}-{_seconds_text(row['slowest'])})"
    return text


def _details(rows: pd.DataFrame) -> Grid:
    columns: dict[str, tuple[str, Callable[[float], str]]] = {
        "Total s": ("seconds", _seconds_text),
        **{f"{phase.title()} s": (f"{phase}_seconds", _seconds_text) for phase in _PHASES},
        "Peak GB": ("memory_gb", "{:.2f}".format),
        "Iterations": ("iterations", "{:,.0f}".format),
        "Plan's value": ("evaluated", "{:,.1f}".format),
        "Gap": ("gap", "{:.1e}".format),
        "Off the best plan": ("above_best", "{:.1e}".format),
    }
    grid = [["Solver", "Verdict", "Runs", "Ranks x workers", *columns]]
    for row in rows.to_dict("records"):
        cores = f"{row['ranks']} x {row['workers']}"
        numbers = (text(row[name]) if math.isfinite(row[name]) else "" for name, text in columns.values())
        grid.append([row["solver"], row["verdict"].replace("_", " "), str(row["runs"]), cores, *numbers])
    return grid


def _notes(store: Store, summary: pd.DataFrame) -> list[str]:
    explained = summary[summary["reason"] != ""].to_dict("records")
    return [
        *_conditions(store),
        f"Libraries: {_joined(store.runs['libraries'])}.",
        *(f"{row['solver']} on {task_title(row)}: {row['reason']}" for row in explained),
    ]


def _conditions(store: Store) -> list[str]:
    runs = store.runs
    gap, time, memory = (
        _joined(f"{value:g}" for value in runs[name])
        for name in ("gap_asked", "time_limit", "memory_limit_gb")
    )
    return [
        f"Gap {gap}, time limit {time} s, memory limit {memory} GB, "
        f"cores per run {_joined(map(str, runs['ranks'] * runs['workers']))}.",
        f"Measured on {_joined(runs['cpu'])} ({_joined(runs['system'])}) with epistock {_joined(runs['version'])}.",
        *dict.fromkeys(f"Other hardware: {row['source']}" for row in store.about["published"]),
    ]


def _joined(values: Iterable[str]) -> str:
    return " / ".join(dict.fromkeys(values))


def _seconds_text(seconds: float) -> str:
    """Three significant digits at most, down to the millisecond."""
    if not math.isfinite(seconds):
        return ""
    return f"{seconds:,.{sum(seconds < limit for limit in (99.95, 9.995, 0.9995))}f}"


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", text)


def _markdown(grid: Grid) -> str:
    grid = [list(map(_escaped, row)) for row in grid]
    widths = [max(3, *map(len, column)) for column in zip(*grid, strict=True)]
    grid.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    return "\n".join(
        "| " + " | ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) + " |"
        for row in grid
    )
