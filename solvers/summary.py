"""A result in a few lines that a planner understands, as text or for a notebook."""

import html
from typing import NamedTuple

import pandas as pd

_MOST_ROWS = 40


class Summary(NamedTuple):
    """A title, what was assumed, tables by their headings, and what was proved."""

    title: str
    assumptions: str
    tables: dict[str, pd.DataFrame]
    verdict: str

    def as_text(self) -> str:
        """What `epistock solve` prints."""
        tables = (f"{title}\n{table.to_string(max_rows=_MOST_ROWS)}" for title, table in self.tables.items())
        return "\n\n".join([f"{self.title}\n{self.assumptions}".rstrip(), *tables, self.verdict])

    def as_html(self) -> str:
        """The same as HTML. Labels are escaped, and kept from a notebook's maths renderer."""
        tables = (
            f"<h4>{title}</h4>{table.to_html(max_rows=_MOST_ROWS)}" for title, table in self.tables.items()
        )
        text = f"<p><b>{html.escape(self.title)}</b></p>"
        text += "".join(f"<p>{html.escape(line)}</p>" for line in (self.assumptions, self.verdict) if line)
        return f'<div class="tex2jax_ignore mathjax_ignore">{text}{"".join(tables)}</div>'
