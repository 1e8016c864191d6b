"""Figures of how a run converged, and of a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from epistock.figures import canvas
from epistock.figures.canvas import COLOURS, MARKERS
from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.solvers.result import Result
from epistock.studies.study import Study
from epistock.studies.wording import currency

_LEAST_GAP = 1e-16
"""A gap of zero has no place on a log scale."""
_SAME_SHARE = 1e-4
"""The points span at least this share of their size, so that costs that are all but equal share a label."""
_SAME_AMOUNT = 1e-9
"""The points span at least this amount, for costs that are all about zero."""
_LABEL_SIZE = np.array([0.15, 0.06])
"""The width and height of a label, as shares of what the points span."""


def convergence(result: Result) -> Figure:
    """The best objective and bound so far, and their gap, by iteration."""
    if not isinstance(result, Result):
        raise InputError(f"convergence takes the result of solve, not {type(result).__name__}.")
    figure, axes = canvas.panels(2, f"Convergence of {canvas.shown([result.solver], 'solver')[0]}", (4, 2.8))
    draw_bounds(axes[0], result)
    draw_gap(axes[1], result)
    return canvas.finished(figure)


def draw_bounds(ax: Axes, result: Result) -> None:
    """The panel of the objective and its bound."""
    history = result.history
    bound = "lower_bound" if result.sense == "min" or "upper_bound" not in history else "upper_bound"
    for n, (column, name) in enumerate([("objective", "best plan"), (bound, "proven bound")]):
        ax.plot(history["iteration"], history[column], label=name, **_line(n, len(history)))
    canvas.amount_axis(ax)
    _by_iteration(ax, "Objective and bound", *canvas.shown([currency(result.problem)], "currency"))


def draw_gap(ax: Axes, result: Result) -> None:
    """The panel of the certified gap."""
    history = result.history
    wanted = max(result.settings["gap"], _LEAST_GAP)
    gaps = np.maximum(history["gap"].to_numpy(float), _LEAST_GAP)
    ax.plot(history["iteration"], gaps, label="certified", **_line(0, len(history)))
    ax.axhline(wanted, color=COLOURS[7], linestyle="--", linewidth=1, label="asked for")
    known = np.append(gaps[np.isfinite(gaps)], wanted)
    ax.set(yscale="log", ylim=(known.min() / 10, known.max() * 10))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    _by_iteration(ax, "Gap", "share of the objective")


def _by_iteration(ax: Axes, title: str, unit: str) -> None:
    ax.legend(frameon=False, fontsize=9)
    canvas.label(ax, title, "iteration", unit)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def sweep(study: Study) -> Figure:
    """The costs and the fairness of a `sweep`, side by side. With a `cvar`, its trade-off with the mean too."""
    if "over" not in getattr(study, "numbers", {}):
        raise InputError("This figure takes the study that `epistock.sweep` returns.")
    table = study.summary
    over = canvas.shown([study.over], "parameter")[0]
    (money,) = canvas.shown([study.currency], "currency")
    objective = "Objective" if "expected_cost" in table else "Expected objective"
    groups = {
        (objective, money): {"objective": "objective"},
        ("Spent, without penalties", money): {"spent": "spent"},
        ("Shortage and fairness", "% of demand"): {
            "unmet_share": "unmet, mean of supplies",
            "spread_share": "widest gap between hospitals",
            "worst_day_share": "worst day of any hospital",
        },
    }
    groups = {names: columns for names, columns in groups.items() if set(columns) <= set(table)}
    has_tail = "cvar" in table
    figure, axes = canvas.panels(len(groups) + has_tail, f"Sweep over {over}", (4.2, 3.3))
    values = canvas.shown(list(table.index), "value")
    # Penalties are unlike each other, so no line should join them.
    joining = {"linestyle": "none", "markersize": 7} if study.over in ("penalty", "seed") else {}
    if has_tail:
        outcome = "profit" if study.sense == "max" else "cost"
        _draw_trade_off(axes[-1], table[["expected_cost", "cvar"]].to_numpy(), values, joining)
        names = f"expected {outcome}, {money}", f"{outcome} in the tail (CVaR), {money}"
        canvas.label(axes[-1], f"Expected and worst-case {outcome}", *names)
    for ax, ((title, unit), columns) in zip(axes, groups.items(), strict=False):
        for n, (column, name) in enumerate(columns.items()):
            scale = 100 if column.endswith("share") else 1
            ax.plot(scale * table[column].to_numpy(), label=name, **{**_line(n, len(table)), **joining})
        canvas.label(ax, title, over, unit)
        canvas.amount_axis(ax)
        canvas.category_axis(ax, values, 60)
        ax.set_xlim(-0.5, len(values) - 0.5)
        if "spent" in columns:
            ax.set_ylim(0, 1.08 * table["spent"].max() or 1)
        if len(columns) > 1:
            ax.set_ylim(0, 1.45 * ax.get_ylim()[1])
            ax.legend(frameon=False, fontsize=8.5, loc="upper right")
    if table["objective"].max() > 1000 * table["objective"].min() > 0:
        axes[0].set_yscale("log")
        axes[0].yaxis.set_major_formatter(FuncFormatter(canvas.number))
        axes[0].yaxis.set_minor_formatter(NullFormatter())
    return canvas.finished(figure)


def _draw_trade_off(ax: Axes, points: Array, names: Sequence[str], joining: dict[str, Any]) -> None:
    """Each plan's expected and worst-case result. Neighbours that are too close to tell apart share a label."""
    ax.plot(*points.T, **{**_line(0, len(points)), **joining})
    least_span = _SAME_SHARE * np.nanmax(np.abs(points), 0) + _SAME_AMOUNT
    span = np.maximum(np.nanmax(points, 0) - np.nanmin(points, 0), least_span)
    groups: list[list[int]] = []
    for n in np.flatnonzero(np.isfinite(points).all(axis=1)).tolist():
        if groups and (np.abs(points[n] - points[groups[-1][0]]) <= _LABEL_SIZE * span).all():
            groups[-1].append(n)
        else:
            groups.append([n])
    # A line that rises to the right would cross labels that stand above it.
    rises = bool(groups) and np.prod(points[groups[-1][0]] - points[groups[0][0]]) > 0
    for first, *others in groups:
        text = f"{names[first]} to {names[others[-1]]}" if others else names[first]
        rightmost = max(points[[first, *others]].tolist())
        ax.annotate(text, rightmost, (7, -7) if rises else (5, 4), textcoords="offset points", fontsize=8.5)
    low = np.nanmin(points, 0) - 0.1 * span
    ax.set(xlim=(low[0], low[0] + 1.4 * span[0]), ylim=(low[1], low[1] + 1.25 * span[1]))
    canvas.amount_axis(ax)
    canvas.amount_axis(ax, "x")


def _line(n: int, points: int) -> dict[str, Any]:
    marker = MARKERS[n] if points <= 40 else ""
    return {"color": COLOURS[n], "marker": marker, "markersize": 4, "linestyle": ("-", "--", ":")[n]}
