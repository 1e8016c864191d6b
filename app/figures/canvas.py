"""What all figures share: colours, a grid of panels, literal text, and the way to a file or a page."""

import html
import io
import math
import os
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import date
from pathlib import Path

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator

from epistock import data
from epistock.figures import fonts
from epistock.model.errors import InputError
from epistock.model.medical.instance import Instance

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#000000", "#8C8C8C")
"""Okabe and Ito's palette for colour-blind readers, with grey for its faint yellow."""
MARKERS = "os^Dv<>P"
"""Each line has its own marker, so that colour is never the only difference between lines."""

_FORMATS = (".png", ".svg", ".pdf")
_is_for_browser: ContextVar[bool] = ContextVar("is_for_browser", default=False)


@contextmanager
def for_browser() -> Iterator[None]:
    """Figures drawn inside keep every name as typed, since a browser will bring the fonts."""
    token = _is_for_browser.set(True)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
            yield
    finally:
        _is_for_browser.reset(token)


def shown(labels: Sequence[str], axis: str, names: Sequence[str] | None = None) -> list[str]:
    """Users' labels, or their display names, as a figure can show them."""
    names = labels if names is None else names
    return list(map(fonts.plain, names)) if _is_for_browser.get() else fonts.drawable(names, labels, axis)


def names_of(case: Instance) -> tuple[list[str], list[str], list[str]]:
    """The hospitals, supplies and days, as a figure can show them."""
    hospitals = shown(case.hospitals, "hospital", case.hospital_names)
    return hospitals, shown(case.supplies, "supply"), shown(case.days, "day")


def wrapped(text: str, width: int = 34, lines: int = 2) -> str:
    """A long name over a few lines, so that it leaves room for the data."""
    parts = textwrap.wrap(text, width) or [""]
    if len(parts) > lines:  # the middle goes, since long names tend to differ at their ends
        parts[lines - 1 :] = [f"{parts[lines - 1][: width // 2]}…{text[-(width // 2 - 1) :]}"]
    return "\n".join(parts)


class _NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot has never been used in it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(
    count: int, title: str = "", size: tuple[float, float] = (3.3, 2.4), columns: int = 4, margin: float = 0.0
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels of `size` inches each, with `margin` inches more for names on the left."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    width = margin + columns * size[0]
    height = rows * size[1]
    if title:
        height += 0.5
        width = max(width, 6.5)
    figure = _NotebookFigure((width, height), layout="constrained", facecolor="white")
    if title:
        figure.suptitle(title, fontsize=12, x=0.01, ha="left", fontweight="bold")
    axes = [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8.5)
        ax.set_axisbelow(True)
    return figure, axes


def label(ax: Axes, title: str = "", x: str = "", y: str = "") -> None:
    """A panel's title and the names of its axes."""
    ax.set_title(wrapped(title, 40), fontsize=10, loc="left")
    ax.set_xlabel(x, fontsize=9)
    ax.set_ylabel(y, fontsize=9)


def number(value: float, _: object = None) -> str:
    """A tick label with separators, and no offset or exponent to overlook."""
    for size, word in ((1e12, "tn"), (1e9, "bn"), (1e6, "M")):
        if abs(value) >= size:
            return f"{value / size:,.10g} {word}"
    return f"{round(value, 12):z,.10g}"


def amount_axis(ax: Axes, which: str = "y") -> None:
    """Plain numbers and a faint grid along one axis."""
    axis = ax.yaxis if which == "y" else ax.xaxis
    axis.set_major_formatter(FuncFormatter(number))
    axis.set_major_locator(MaxNLocator(5 if which == "y" else 3, steps=[1, 2, 2.5, 5, 10]))
    axis.grid(color="#E4E4E4", linewidth=0.7)


def category_axis(ax: Axes, labels: Sequence[str], room: int = 34) -> None:
    """As many of `labels` along the x axis as fit in `room` characters. Long ones slant, so that four fit."""
    try:
        dates = [date.fromisoformat(text) for text in labels if len(text) == 10]
    except ValueError:
        dates = []
    are_dates = len(dates) == len(labels)
    fitting = room // ((3 if are_dates else min(10, max(map(len, labels)))) + 2)
    places = range(0, len(labels), math.ceil(len(labels) / max(4, fitting)))
    if are_dates:  # day above month, and the year where it changes
        years = {dates[n].year: n for n in reversed(places)}.values()
        texts = {n: f"{dates[n].day}\n{dates[n]:%b}" for n in places}
        for n in years:
            texts[n] += f"\n{dates[n].year}"
        ax.set_xticks(places, list(texts.values()))
    elif len(places) > fitting:
        ax.set_xticks(places, [wrapped(labels[n], 14, 1) for n in places], rotation=30, ha="right")
    else:
        ax.set_xticks(places, [wrapped(labels[n], 10, 3) for n in places])


def legend(figure: Figure, handles: Sequence[Artist], labels: Sequence[str], columns: int = 0) -> None:
    """One legend for all panels: in the grid's empty cell if there is one, or else below."""
    labels = [wrapped(text) for text in labels]
    cells = [ax.get_subplotspec() for ax in figure.axes]
    grid = cells[0].get_gridspec() if cells[0] else None
    used = sum(bool(cell and cell.get_gridspec() is grid) for cell in cells)
    blank = [" "] * len(labels)  # matplotlib would drop a label that starts with an underscore
    if grid is not None and used < grid.nrows * grid.ncols:
        spare = figure.add_subplot(grid[-1, -1])
        spare.set_axis_off()
        box = spare.legend(handles, blank, loc="center", frameon=False, fontsize=9.5)
        box.set_in_layout(False)
    else:
        fitting = int(figure.get_figwidth() / (0.7 + 0.075 * max(len(t.partition("\n")[0]) for t in labels)))
        columns = columns or max(1, min(len(labels), fitting))
        box = figure.legend(
            handles, blank, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
        )
        figure.set_figheight(figure.get_figheight() + 0.25 * math.ceil(len(labels) / columns))
    for text, words in zip(box.get_texts(), labels, strict=True):
        text.set_text(words)


def finished(figure: Figure) -> Figure:
    """`figure` with all its text literal (a $ starts no formula), in fonts that have its characters."""
    for text in figure.findobj(Text):
        text.set_parse_math(False)
        text.set_usetex(False)
        words = "" if _is_for_browser.get() else text.get_text()
        text.set_fontfamily(fonts.families_for(words))
    return figure


def write_png(figure: Figure, path: Path) -> None:
    """A PNG file, at a lower resolution if the figure is huge."""
    figure.savefig(path, format="png", dpi=min(110, 16_000 / max(figure.get_size_inches())))


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write `figure` as .png, .svg or .pdf. Nothing is left half-written."""
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(f"Cannot tell the format of '{path}'. End its name with {', '.join(_FORMATS)}.")
    with data.staged_file(path) as staged:
        write_png(figure, staged) if suffix == ".png" else figure.savefig(staged, format=suffix[1:])


def as_svg(figure: Figure, description: str) -> str:
    """An <svg> element to put in a page. Its text stays text, which the browser draws."""
    buffer = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": description, "svg.image_inline": True}):
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    svg = re.sub(r'<g id="[^"]*"', "<g", buffer.getvalue())  # ids would repeat from figure to figure
    return f'<svg role="img" aria-label="{html.escape(description)}"{svg.partition("<svg")[2]}'
