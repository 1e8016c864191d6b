"""Time against size, gap against time, and the performance profile."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from epistock.benchmarks.store import Store
from epistock.benchmarks.summary import task_title
from epistock.benchmarks.tables import STOPPED_SHORT, published

# Okabe and Ito's colours, which the colour-blind tell apart, less yellow. Markers and dashes differ too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vPX<>p"
_DASHES = ("-", "--", "-.")
_PLAIN = FuncFormatter(lambda value, _: f"{value:,g}")
_LEAST_GAP = 1e-12
"""Stands in for an asked gap of zero, which has no place on a log scale."""


def time_against_size(store: Store, summary: pd.DataFrame) -> Figure:
    """A panel for each problem with several sizes, and one that all the others share."""
    several = summary.groupby("problem")["size"].transform("nunique") > 1
    problems = list(summary[several].groupby("problem", sort=False))
    single = summary[~several]
    figure, panels = _figure(store, len(problems) + (not single.empty))
    styles = _styles(store)
    extra = {}
    for (problem, rows), axes in zip(problems, panels, strict=False):
        sizes = sorted(set(rows["size"]))
        for entry, marker in zip(published(store, str(problem)), "x+1234" * 9, strict=False):
            times = [entry["seconds"].get(str(size)) for size in sizes]
            times = [time if isinstance(time, float) else math.nan for time in times]
            (line,) = axes.plot(sizes, times, color="0.5", linestyle=":", marker=marker)
            extra[f"{entry['label']} (other hardware)"] = line
        for solver, mine in rows.groupby("solver"):
            _points(axes, mine["size"], mine, styles[str(solver)])
        axes.set(title=_text(problem), xscale="log", xlabel=rows["axis"].iloc[0].capitalize())
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.set_xticks([], minor=True)
    if not single.empty:
        axes = panels[-1]
        titles = {row["problem"]: task_title(row) for row in single.to_dict("records")}
        for solver, mine in single.groupby("solver"):
            shift = 0.6 * ((list(styles).index(str(solver)) + 0.5) / len(styles) - 0.5)
            at = mine["problem"].map(list(titles).index) + shift
            _points(axes, at, mine, {**styles[str(solver)], "linestyle": "none"})
        labels = [_text("\n".join(title.rsplit(", ", 1))) for title in titles.values()]
        axes.set_xticks(range(len(titles)), labels, fontsize=8, rotation=30 * (len(titles) > 3))
        axes.set_xticks(np.arange(len(titles) + 1) - 0.5, minor=True)
        axes.set(xlim=(-0.5, len(titles) - 0.5), xlabel="Problem")
        axes.grid(False, axis="x")
        axes.grid(True, which="minor", axis="x", color="0.9")
    for axes in panels:
        if not np.isfinite(axes.dataLim.y1):  # no run has a time, and a logarithmic axis needs a range
            axes.set_ylim(0.1, 10)
        axes.set(yscale="log", ylabel="Time (s): median and range")
        _plain_ticks(axes.yaxis)
    if summary["verdict"].isin(STOPPED_SHORT).any():
        extra["hollow: missed the gap"] = Line2D(
            [], [], color="0.3", marker="o", mfc="white", linestyle="none"
        )
    return _with_legend(figure, store, extra)


def gap_against_time(store: Store, summary: pd.DataFrame) -> Figure:
    """A panel for each problem and size, with each solver's first run. Refuted runs are left out."""
    tasks = list(summary.groupby(["problem", "size"], sort=False))
    figure, panels = _figure(store, len(tasks))
    styles = _styles(store)
    asked = store.runs["gap_asked"].min()
    floor = max(asked, _LEAST_GAP) / 1000
    for ((problem, size), rows), axes in zip(tasks, panels, strict=True):
        history = store.history[(store.history["problem"] == problem) & (store.history["size"] == size)]
        for solver in rows.loc[rows["verdict"] != "wrong", "solver"]:
            run = store.of(problem=problem, size=size, solver=solver).iloc[0]
            steps = history[(history["solver"] == solver) & (history["repeat"] == run["repeat"])]
            # The last step's gap is the certified one, which is known only when the run ends.
            points = np.vstack([steps[["seconds", "gap"]].to_numpy()[:-1], [run["seconds"], run["gap"]]])
            if len(points := points[np.isfinite(points).all(axis=1)]):
                seconds = points[:, 0]
                gaps = np.maximum(points[:, 1], floor)
                axes.step(seconds, gaps, where="post", **{**styles[solver], "marker": None})
                axes.plot(seconds[-1], gaps[-1], **styles[solver])
        if not axes.lines:
            axes.set_xlim(0.1, 10)
            axes.text(0.5, 0.5, "No run proved a gap", ha="center", transform=axes.transAxes)
        target = axes.axhline(max(asked, floor), color="0.4", linestyle=":")
        axes.set(title=_text(task_title(rows.iloc[0])), xscale="log", yscale="log", xlabel="Time (s)")
        axes.set(
            ylabel=f"Relative gap (drawn down to {floor:.0e})", ylim=(floor / 3, max(3, axes.get_ylim()[1]))
        )
        _plain_ticks(axes.xaxis)
    return _with_legend(figure, store, {"gap asked for": target})


def performance_ratios(summary: pd.DataFrame) -> pd.DataFrame:
    """task x solver: the time over the best solver's, or inf where the gap was not met.

    A task counts only once every solver has a row for it, so that a run still to come is no failure.
    """
    seconds = summary["seconds"].where(summary["verdict"] == "optimal", math.inf)
    timed = summary.assign(seconds=seconds)
    table = timed.pivot(index=["problem", "size"], columns="solver", values="seconds").dropna()
    return table.div(table.min(axis=1), axis=0).fillna(math.inf)


def profile(store: Store, summary: pd.DataFrame) -> Figure:
    """Dolan and Moré's profile: the share of tasks that a solver finishes within a factor of the best."""
    figure, (axes,) = _figure(store, 1)
    ratios = performance_ratios(summary)
    styles = _styles(store)
    values = ratios.to_numpy()
    end = 2 * values[np.isfinite(values)].max(initial=1.0)
    for solver in ratios if len(ratios) else ():
        factors = np.concatenate([[1], np.sort(ratios[solver][np.isfinite(ratios[solver])]), [end]])
        shares = [100 * (ratios[solver] <= factor).mean() for factor in factors]
        axes.step(factors, shares, where="post", markevery=slice(1, None), alpha=0.85, **styles[solver])
    if ratios.empty:
        axes.text(0.5, 0.5, "No problem was run by every solver", ha="center", transform=axes.transAxes)
    axes.set(xscale="log", xlim=(0.93, end * 1.07), ylim=(-4, 104), title="Performance profile")
    axes.set(
        xlabel="Time as a multiple of the fastest solver's", ylabel=f"Problems solved (% of {len(ratios)})"
    )
    _plain_ticks(axes.xaxis)
    return _with_legend(figure, store, {})


def _points(axes: Any, at: pd.Series, rows: pd.DataFrame, style: dict[str, Any]) -> None:
    """Only runs that met the gap are joined by a line. Crashed and refuted runs have no time to show."""
    met = rows["verdict"] == "optimal"
    short = rows["verdict"].isin(STOPPED_SHORT)
    axes.plot(at, rows["seconds"].where(met), **style)
    axes.vlines(at[met], rows["fastest"][met], rows["slowest"][met], color=style["color"])
    axes.plot(at[short], rows["seconds"][short], **{**style, "linestyle": "none"}, mfc="white")


def _figure(store: Store, count: int) -> tuple[Figure, list[Any]]:
    columns = min(count, 2 if count <= 4 else 3)
    rows = math.ceil(count / columns)
    size = (9.0, 5.0) if count == 1 else (4.4 * columns + 2.6, 3.7 * rows + 0.5)
    figure = Figure(size, layout="constrained")
    figure.suptitle(_text(store.about["title"]))
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for axes in panels:
        axes.grid(color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _styles(store: Store) -> dict[str, dict[str, Any]]:
    """A solver looks the same in every plot, whichever others have run."""
    present = set(store.runs["solver"])
    return {
        solver: {
            "color": _COLOURS[at % len(_COLOURS)],
            "marker": _MARKERS[at % len(_MARKERS)],
            "linestyle": _DASHES[at % len(_DASHES)],
        }
        for at, solver in enumerate(store.order("solver"))
        if solver in present
    }


def _with_legend(figure: Figure, store: Store, extra: dict[str, Any]) -> Figure:
    lines = {**{solver: Line2D([], [], **style) for solver, style in _styles(store).items()}, **extra}
    figure.legend(
        lines.values(), map(_text, lines), loc="outside right center", frameon=False, handlelength=3
    )
    return figure


def _plain_ticks(axis: Any) -> None:
    """0.1, 1, 10 rather than powers, and ticks between them if the range is narrow."""
    low, high = axis.get_view_interval()
    subs: Any = (1,) if high > 100 * low else (1, 2, 5) if high > 4 * low else "all"
    axis.set_major_locator(LogLocator(subs=subs))
    axis.set_major_formatter(_PLAIN)
    axis.set_minor_formatter(NullFormatter())


def _text(label: object) -> str:
    return str(label).replace("$", r"\$")  # or matplotlib would read it as mathematics
