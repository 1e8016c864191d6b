"""The parts of a self-contained page. Whatever text comes in is escaped here."""

from collections.abc import Iterable, Mapping
from html import escape

import numpy as np
import pandas as pd

import epistock
from epistock.studies.wording import readable

_MOST_ROWS = 500

_STYLE = """
:root { color-scheme: light; --line: #dcdfe3; --soft: #56606b; }
* { box-sizing: border-box; }
body { margin: 0 auto; max-width: 72rem; padding: 1.2rem 1rem 3rem; color: #1b1f24; background: #fff;
  font: 16px/1.5 system-ui, -apple-system, "Segoe UI", sans-serif; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; line-height: 1.2; margin: 0 0 .3rem; }
h2 { font-size: 1.3rem; margin: 2.2rem 0 .5rem; padding-top: .8rem; border-top: 1px solid var(--line); }
h3 { font-size: 1rem; margin: 1.3rem 0 .3rem; }
p { max-width: 50rem; margin: .5rem 0; }
a { color: #005a8f; }
nav { display: flex; flex-wrap: wrap; gap: .2rem 1.1rem; margin: .8rem 0; font-size: .92rem; }
.soft, footer { color: var(--soft); font-size: .9rem; }
footer { margin-top: 2.5rem; }
.alert { border-left: 4px solid #d55e00; background: #fdf1e7; padding: .6rem .8rem; }
.cards, .figures { display: grid; gap: .8rem; margin: 1rem 0; }
.cards { grid-template-columns: repeat(auto-fit, minmax(min(14rem, 100%), 1fr)); }
.cards div { background: #f2f5f8; border-radius: .4rem; padding: .7rem .9rem; }
.cards b { display: block; font-size: 1.4rem; line-height: 1.3; }
.figures { grid-template-columns: repeat(auto-fill, minmax(min(20rem, 100%), 1fr)); }
.figures svg { width: 100%; height: auto; max-width: 28rem; }
svg text { font-family: system-ui, "DejaVu Sans", sans-serif !important; white-space: pre; }
.scroll { overflow-x: auto; margin: .5rem 0;
  background: linear-gradient(#fff, #fff) right / 1rem 100% no-repeat local,
    linear-gradient(to left, #0003, #0000) right / .8rem 100% no-repeat scroll; }
.scroll img { width: 100%; min-width: 40rem; height: auto; }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums; }
th, td { padding: .28rem .65rem; border-bottom: 1px solid var(--line); text-align: right; }
td { white-space: nowrap; }
thead th { vertical-align: bottom; border-bottom: 2px solid #9aa3ad; }
.text { text-align: left; white-space: normal; }
.prose { min-width: 16rem; }
tbody th { font-weight: 500; }
tbody th + th.text { white-space: nowrap; }
tr > th:first-child { position: sticky; left: 0; background: #fff; min-width: 7rem; }
.total th, .total td { font-weight: 700; }
.key { display: flex; flex-wrap: wrap; gap: .2rem 1.1rem; font-size: .92rem; }
.key i { display: inline-block; width: 1.3em; height: .8em; margin-right: .35em; }
summary { cursor: pointer; margin: .6rem 0; color: #005a8f; }
@media print { nav { display: none; } svg, tr { break-inside: avoid; } .scroll { overflow: visible; } }
"""


def document(title: str, lead: str, sections: Mapping[str, str]) -> str:
    """A whole page. `lead` and the sections are HTML, and the title and headings text."""
    links = "".join(f'<a href="#part-{n}">{escape(name)}</a>' for n, name in enumerate(sections, 1))
    body = "".join(
        f'<section id="part-{n}"><h2>{escape(name)}</h2>\n{content}</section>\n'
        for n, (name, content) in enumerate(sections.items(), 1)
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">\n"
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><header><h1>{escape(title)}</h1>\n{lead}<nav>{links}</nav></header>\n<main>{body}</main>"
        f"<footer>Written by epistock {epistock.__version__}.</footer></body></html>\n"
    )


def paragraph(text: str, style: str = "") -> str:
    """A paragraph, which may be "soft" or an "alert"."""
    return f'<p class="{style}">{escape(text)}</p>\n' if style else f"<p>{escape(text)}</p>\n"


def heading(text: str) -> str:
    """A heading within a section."""
    return f"<h3>{escape(text)}</h3>\n"


def folded(summary: str, content: str) -> str:
    """HTML that opens on a click."""
    return f"<details><summary>{escape(summary)}</summary>{content}</details>\n"


def cards(facts: Iterable[tuple[str, str, str]]) -> str:
    """A row of headline figures, each with its name above and a remark below."""
    boxes = (
        f'<div>{escape(name)}<b>{escape(figure)}</b><span class="soft">{escape(remark)}</span></div>'
        for name, figure, remark in facts
    )
    return f'<div class="cards">{"".join(boxes)}</div>\n'


def figures(svgs: Iterable[str]) -> str:
    """Small figures, side by side as far as the screen allows."""
    return f'<div class="figures">{"".join(svgs)}</div>\n'


def table(frame: pd.DataFrame, name: str = "", totals: int = 0, shaded: bool = False) -> str:
    """`frame`, formatted by `readable`. Its last `totals` rows are bold; if `shaded`, large cells are darker."""
    hidden, frame = len(frame) - _MOST_ROWS, frame.iloc[:_MOST_ROWS]
    texts, levels = readable(frame, name).to_numpy(), frame.index.nlevels
    styles = []
    for n, column in enumerate(texts.T):
        is_text = not pd.api.types.is_numeric_dtype(frame.dtypes.iloc[n])
        is_text &= any(text[:1].isalpha() for text in column)
        styles.append(f' class="text{" prose" * (max(map(len, column), default=0) > 40)}"' * is_text)
    shades = (
        frame.to_numpy(float) / max(frame.to_numpy(float).max(), 0.05) if shaded else np.zeros(frame.shape)
    )
    head = "".join(f'<th class="text" scope="col">{_words(level or "")}</th>' for level in frame.index.names)
    head += "".join(
        f'<th{style} scope="col">{_words(c)}</th>' for c, style in zip(frame, styles, strict=True)
    )
    rows = []
    for n, key in enumerate(frame.index):
        cells = [
            f'<th class="text" scope="row">{_words(part)}</th>' for part in (key if levels > 1 else [key])
        ]
        for text, style, shade in zip(texts[n], styles, shades[n], strict=True):
            colour = f' style="background:rgba(230,159,0,{0.6 * shade:.2f})"' if shade > 0.01 else ""
            cells.append(f"<td{style}{colour}>{escape(text)}</td>")
        rows.append(
            ("<tr class='total'>" if n >= len(frame) - totals else "<tr>") + "".join(cells) + "</tr>\n"
        )
    return (
        f'<div class="scroll" tabindex="0"><table><thead><tr>{head}</tr></thead>\n<tbody>{"".join(rows)}</tbody>'
        f"</table></div>\n{paragraph(f'{hidden:,} more rows are left out here.', 'soft') * (hidden > 0)}"
    )


def _words(label: object) -> str:
    return escape(str(label))
