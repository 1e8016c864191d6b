"""Compare labels and column names, and keep spreadsheets from running labels as formulas."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from epistock.data.tabular.faults import quoted
from epistock.model.errors import unknown

_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_TOTAL = re.compile(
    r"(((grand|sub)[ -]?)?totals?( \(.*\)| general| général| of .*)?|all hospitals|all supplies"
    r"|sum|summe|summa|suma|somme|somma|soma|gesamt|gesamtsumme|gesamtergebnis|insgesamt|totale|totali|totaux|totaal"
    r"|totalt|i alt|yhteensä|razem|celkem|összesen|toplam|jumlah|σύνολο|итого|всего|разом|المجموع"
    r"|合计|总计|小计|合計|總計|計|합계) ?:?"
)

AXIS_NAMES = {
    "hospital": {"hospital", "hospitals", "hospital_id"},
    "supply": {"supply", "supplies", "supply_id"},
    "warehouse": {"warehouse", "warehouses", "warehouse_id"},
    "from": {"from", "from_hospital", "sender"},
    "to": {"to", "to_hospital", "receiver"},
    "day": {"day", "days", "date"},
    "scenario": {"scenario", "scenarios", "scenario_id"},
    "class": {"class", "classes", "patient_class"},
    "setting": {"setting", "settings"},
    "column": {"column", "variable", "parameter", "attribute"},
}
"""The headers that mark a column of labels."""


def label_key(label: str) -> str:
    """Normalise a label for comparison: letter case, spaces, underscores and Unicode form."""
    if not label.isascii():
        label = unicodedata.normalize("NFKC", label).translate(_INVISIBLE)
    return " ".join(label.casefold().replace("_", " ").split())


def name_key(name: str) -> str:
    """Normalise a header, ignoring punctuation too: "Distance (km)" becomes distance_km."""
    return re.sub(r"[\W_]+", "_", label_key(name)).strip("_")


def cell_text(cell: object) -> str:
    """A cell as a label. A workbook's number 7.0 is the label 7."""
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def is_total(label: str) -> bool:
    """Whether a label heads a row or column of totals."""
    return _TOTAL.fullmatch(label_key(label)) is not None


def looks_like(text: str, names: Sequence[str]) -> bool:
    """Whether a header may be one of `names`, misspelt."""
    return bool(difflib.get_close_matches(name_key(text), list(map(name_key, names)), cutoff=0.75))


def match_labels(texts: Sequence[str], labels: Sequence[str]) -> list[int]:
    """The position of each text among `labels`, or -1."""
    exact = {label: i for i, label in enumerate(labels)}
    loose = {label_key(label): i for i, label in enumerate(labels)}
    return [exact[text] if text in exact else loose.get(label_key(text), -1) for text in texts]


def describe_unknown(axis: str, text: str, labels: Sequence[str] = ()) -> str:
    """Explain why `text` is not a label of `axis`, and how to correct it."""
    if not text:
        return f"the {axis} is empty. Name it in every row, or delete the row."
    if is_total(text):
        return f"{quoted(text)} looks like a total, not a {axis}. Delete totals from the table."
    message = str(unknown(axis, quoted(text)[1:-1], labels))
    return message[0].lower() + message[1:]


def escape_formula(text: str) -> str:
    """Text for a CSV cell. A leading apostrophe keeps a spreadsheet from running it as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unescape_formula(text: str) -> str:
    """The reverse of `escape_formula`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
