"""Spell numbered weeks as weeks, so that they are not taken for numbered days."""

import re

from epistock.data.tabular.faults import notice, quoted
from epistock.data.tabular.labels import cell_text, label_key, name_key
from epistock.data.tabular.tables import Table

WEEK_HEADER = re.compile(
    r"(\w+_|epi|iso|mmwr|year|melde|kalender)?(week|wk|kw|woche|semaine|semana|settimana|vecka|uge|uke|viikko)"
    r"(_?(no|nr|num|number|nummer|of_year|epi\w*))?"
)
YEAR_HEADER = re.compile(r"(\w+_|epi|iso|mmwr|melde)?(year|jahr|année|annee|año|anno)")
_MONTH_HEADER = re.compile(r"(\w+_|year)?(month|monat|mois|mes|mese)")
_DAY_HEADER = re.compile(r"(\w+_)?(days?|date|tag|jour|d[ií]a|giorno|dag)(_\w+)?|")
_YEAR_AND_NUMBER = re.compile(r"((?:19|20)\d\d)[-_/ ]?(?:[ce]?w|kw|s)?(0[1-9]|[1-4]\d|5[0-3])", re.IGNORECASE)
_YEAR_AND_DIGIT = re.compile(r"((?:19|20)\d\d)[-_/ ]([1-9])")


def week_label(text: str) -> str:
    """202445 or 2024-45 as 2024-W45. Any other text stays as it is."""
    found = _YEAR_AND_NUMBER.fullmatch(text) or _YEAR_AND_DIGIT.fullmatch(text)
    if not found or re.fullmatch(r"\d{4}-?w\d+", text, re.IGNORECASE):
        return text
    return f"{found[1]}-W{int(found[2]):02}"


def with_named_weeks(table: Table, column: int) -> Table:
    """Rewrite a column of days whose header or six digits show that it counts weeks, or else months."""
    header = name_key(table.header[column])
    is_week = bool(WEEK_HEADER.fullmatch(header))
    is_month = bool(_MONTH_HEADER.fullmatch(header))
    years = [at for at, text in enumerate(table.header) if YEAR_HEADER.fullmatch(name_key(text))]

    def label(cell: object, year: object = "") -> str:
        text = cell_text(cell)
        if (digits := label_key(text).removesuffix(".0")).isdecimal() and (is_week or len(digits) == 6):
            text = digits
        if is_week and text.isdecimal() and len(text) <= 2:
            dated = f"{cell_text(year).removesuffix('.0')}-W{int(text):02}"
            return dated if re.fullmatch(r"\d{4}-W\d\d", dated) else f"W{int(text)}"
        if is_month and (found := _YEAR_AND_NUMBER.fullmatch(text)):
            return f"{found[1]}-{found[2]}-01"
        return week_label(text) if is_week or text.isdecimal() else text

    rows = list(map(tuple, table.cells[:, [column, *years[:1]]]))
    labels = {row: label(*row) for row in set(rows)}
    if all(text.isdecimal() and len(text) <= 2 for text in labels.values()) and not _DAY_HEADER.fullmatch(
        header
    ):
        notice(
            f"{table.source}: the numbers in the column {quoted(table.header[column])} are taken for days. "
            "If they count weeks, call the column week. If they count months, give dates."
        )
    return table.with_column(column, [labels[row] for row in rows])
