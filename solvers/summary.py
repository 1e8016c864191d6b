"""An answer in a few lines that a planner understands, as text or for a notebook."""

import html
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd


class Summary(NamedTuple):
    """A title, what was assumed, tables by their headings, and notes on what they show."""

    title: str
    assumptions: str
    tables: dict[str, pd.DataFrame]
    notes: Sequence[str]
    most_rows: int = 40


class Summarised:
    """A base for answers that print as their summary."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, assumptions, tables, notes, most_rows = self._summary()
        texts = (f"{name}\n{table.to_string(max_rows=most_rows)}" for name, table in tables.items())
        return "\n\n".join(filter(None, [f"{title}\n{assumptions}".rstrip(), *texts, "\n".join(notes)]))

    def _repr_html_(self) -> str:
        """Labels are escaped, and kept from a notebook's maths renderer."""
        title, assumptions, tables, notes, most_rows = self._summary()
        parts = [f"<p><b>{html.escape(title)}</b></p>"]
        for name, table in tables.items():
            parts.append(f"<h4>{html.escape(name)}</h4>{table.to_html(max_rows=most_rows)}")
        parts += [f"<p>{html.escape(line)}</p>" for line in (assumptions, *notes) if line]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
