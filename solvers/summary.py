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

    def as_text(self) -> str:
        """What a command prints."""
        tables = (f"{name}\n{table.to_string(max_rows=self.most_rows)}" for name, table in self.tables.items())
        heading = f"{self.title}\n{self.assumptions}".rstrip()
        return "\n\n".join(filter(None, [heading, *tables, "\n".join(self.notes)]))

    def as_html(self) -> str:
        """The same as HTML. Labels are escaped, and kept from a notebook's maths renderer."""
        parts = [f"<p><b>{html.escape(self.title)}</b></p>"]
        parts += [f"<p>{html.escape(self.assumptions)}</p>"] * bool(self.assumptions)
        for name, table in self.tables.items():
            parts.append(f"<h4>{html.escape(name)}</h4>{table.to_html(max_rows=self.most_rows)}")
        parts += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
