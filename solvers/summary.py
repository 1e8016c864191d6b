"""A result in a few lines that a planner understands, as text or for a notebook."""

import html
from typing import NamedTuple

import pandas as pd

_MOST_ROWS = 40


class Summary(NamedTuple):
    """A title, tables by their headings, and what was proved."""

    title: str
    tables: dict[str, pd.DataFrame]
    verdict: str

    def as_text(self) -> str:
        """What `epistock solve` prints."""
        tables = (f"{title}\n{table.to_string(max_rows=_MOST_ROWS)}" for title, table in self.tables.items())
        return "\n\n".join([self.title, *tables, self.verdict])

    def as_html(self) -> str:
        """The same as HTML. Labels are escaped, and kept from a notebook's maths renderer."""
        tables = (
            f"<h4>{title}</h4>{table.to_html(max_rows=_MOST_ROWS)}" for title, table in self.tables.items()
        )
        text = f"<p><b>{html.escape(self.title)}</b></p><p>{html.escape(self.verdict)}</p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{text}{"".join(tables)}</div>'
