"""Panels that compare hospitals, in forms that stay readable from one hospital to hundreds."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from epistock.figures import canvas
from epistock.figures.canvas import COLOURS, MARKERS
from epistock.model.arrays import Array

_CROWDED = 20
"""More hospitals than this get rows of the least height."""
_ROW_INCHES = 0.135
"""The least height in which a name can be read."""


def lines_or_heat(
    title: str, tables: Mapping[str, Array], hospitals: Sequence[str], steps: Sequence[str], x: str, unit: str
) -> Figure:
    """A panel for each hospital x step table: a line a hospital, or a heat map where colours would run out."""
    if len(hospitals) > len(COLOURS):
        return heat(title, tables, hospitals, steps, x, unit)
    is_alone = len(tables) == 1
    columns = 2 if len(tables) == 4 else 3 if len(tables) == 9 else 4
    figure, axes = canvas.panels(len(tables), title, (7, 3.4) if is_alone else (3.5, 2.5), columns)
    for ax, (name, table) in zip(axes, tables.items(), strict=True):
        for row, colour, marker in zip(table, COLOURS, MARKERS, strict=False):
            ax.plot(
                row, color=colour, marker=marker, markersize=3.5, linewidth=1.2, markevery=1 + len(row) // 20
            )
        canvas.label(ax, name, x, unit)
        canvas.category_axis(ax, steps, 80 if is_alone else 36)
        canvas.amount_axis(ax)
        ax.set_ylim(0, 1.06 * table.max() or 1)
    canvas.legend(figure, axes[0].lines, hospitals)
    return canvas.finished(figure)


def heat(
    title: str,
    tables: Mapping[str, Array],
    hospitals: Sequence[str],
    steps: Sequence[str],
    x: str,
    unit: str,
    most: float | None = None,
) -> Figure:
    """A heat map for each hospital x step table. `most` puts them all on one scale."""
    figure, axes = _rows_of_hospitals(len(tables), title, hospitals, 3.0, 0.22)
    for ax, (name, table) in zip(axes, tables.items(), strict=True):
        top = most or table.max() or 1
        image = ax.imshow(table, cmap="Blues" if most is None else "Oranges", vmin=0, vmax=top, aspect="auto")
        image.set_interpolation("none")
        canvas.label(ax, name, x)
        canvas.category_axis(ax, steps, 24)
        height = max(2, len(hospitals)) / 10
        bar = figure.colorbar(image, ax=ax, shrink=min(1, 1.2 / height), anchor=(0, 1), aspect=14)
        bar.ax.yaxis.set_major_formatter(FuncFormatter(canvas.number))
        bar.ax.tick_params(labelsize=8)
        bar.set_label(unit, fontsize=8.5)
    return canvas.finished(figure)


def bars(
    title: str, tables: Mapping[str, Mapping[str, Array]], hospitals: Sequence[str], unit: str
) -> Figure:
    """A panel for each entry, with a bar for each hospital and series."""
    series = list(next(iter(tables.values())))
    width = 6.0 if len(tables) == 1 else 2.7
    figure, axes = _rows_of_hospitals(len(tables), title, hospitals, width, 0.12 + 0.09 * len(series))
    for ax, (name, table) in zip(axes, tables.items(), strict=True):
        for n, values in enumerate(table.values()):
            at = np.arange(len(hospitals)) + 0.8 * ((n + 0.5) / len(series) - 0.5)
            hatch = ("", "////", "....")[n % 3]
            ax.barh(
                at, values, 0.8 / len(series), color=COLOURS[n], hatch=hatch, edgecolor="white", linewidth=0
            )
        canvas.label(ax, name, unit)
        canvas.amount_axis(ax, "x")
        ax.set_xlim(0, 1.06 * max(np.nan_to_num(values).max() for values in table.values()) or 1)
        ax.set_ylim(len(hospitals) - 0.5, -0.5)
        if len(hospitals) > _CROWDED:  # bands lead the eye from name to bar
            for first in range(5, len(hospitals), 10):
                ax.axhspan(first - 0.5, first + 4.5, color="#F1F1F1", linewidth=0, zorder=0)
    if len(series) > 1:
        canvas.legend(figure, [bars[0] for bars in axes[0].containers], series)
    return canvas.finished(figure)


def _rows_of_hospitals(
    count: int, title: str, hospitals: Sequence[str], width: float, roomy: float
) -> tuple[Figure, list[Axes]]:
    """Panels with a row for each hospital, named at the left of each row of panels."""
    is_crowded = len(hospitals) > _CROWDED
    names = [canvas.wrapped(name, 44 if is_crowded else 28, 1 if is_crowded else 2) for name in hospitals]
    row = _ROW_INCHES if is_crowded else max(roomy, 0.3 * any("\n" in name for name in names))
    margin = 0.075 * max(len(line) for name in names for line in name.split("\n"))
    figure, axes = canvas.panels(count, title, (width, 0.9 + max(0.9, row * len(names))), margin=margin)
    for ax in axes:
        cell = ax.get_subplotspec()
        if cell is None or cell.is_first_col():
            ax.set_yticks(range(len(names)), names, fontsize=7 if is_crowded else 8.5)
        else:
            ax.set_yticks([])
        ax.tick_params(axis="y", length=0)
    return figure, axes
