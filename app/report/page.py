"""Self-contained pages, from the templates beside this file. Jinja escapes all text that goes into them."""

import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

import epistock
from epistock.figures import canvas
from epistock.report.intervals import STANDARD_ERRORS
from epistock.studies.wording import amount, counted, listed, percent, readable, rounded

_MOST_ROWS = 500


class _Grid(NamedTuple):
    """A table as the macro `table` lays it out."""

    keys: list[list[Any]]
    texts: np.ndarray
    styles: list[str]
    """Each column's CSS classes."""
    shades: np.ndarray


def render(template: str, **values: Any) -> str:
    """A whole page. Its sections enter themselves in `contents`."""
    return _environment().get_template(template).render(contents=[], version=epistock.__version__, **values)


def drawing(figure: Figure, description: str) -> Markup:
    """A figure to put in a page. This is the only markup that comes from outside the templates."""
    return Markup(canvas.as_svg(figure, description))


def panel(description: str, draw: Callable[..., object], *arguments: Any) -> Markup:
    """A figure of one panel, which fits a phone. `draw` gets the axes, and then the `arguments`."""
    figure, (ax,) = canvas.panels(1, size=(3.8, 2.6))
    draw(ax, *arguments)
    return drawing(canvas.finished(figure), description)


def plain(assumptions: str) -> str:
    """A sentence on some scenarios, without the parameters and the seed of their draw."""
    return re.sub(r" \([^()]*\bseed \d[^()]*\)", "", assumptions)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        extensions=["jinja2.ext.do"],
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        each.__name__: each for each in (amount, counted, listed, percent, plain, rounded)
    }
    environment.globals["STANDARD_ERRORS"] = STANDARD_ERRORS
    environment.globals["grid_of"] = _grid_of
    return environment


def _grid_of(frame: pd.DataFrame, name: str, shaded: bool) -> _Grid:
    frame = frame.iloc[:_MOST_ROWS]
    texts = readable(frame, name).to_numpy()
    styles = []
    for column, kind in zip(texts.T, frame.dtypes, strict=True):
        is_text = not pd.api.types.is_numeric_dtype(kind) and any(text[:1].isalpha() for text in column)
        if is_text:
            styles.append("text prose" if max(map(len, column)) > 40 else "text")
        else:
            styles.append("")
    sizes = frame.to_numpy(float) if shaded else np.zeros(frame.shape)
    keys = [list(key) if frame.index.nlevels > 1 else [key] for key in frame.index]
    return _Grid(keys, texts, styles, sizes / sizes.max(initial=0.05))
