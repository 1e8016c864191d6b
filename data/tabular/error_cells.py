"""Make a workbook's error cells visible. Calamine reads them as empty, and an empty cell may mean a default."""

import io
import re
import zipfile

UNSAVED = "#FORMULA!"
"""Stands for a formula that no spreadsheet has computed yet."""

_ERROR = re.compile(r"#[A-Z/0_]+[!?]|Err:\d{3}")
_XLSX_NOT_AVAILABLE = re.compile(rb""" t=["']e["'][^<>]*>(?:<[^<>]*f\b[^<>]*>[^<]*)*<[^<>]*v>#N/A""")
"""The error #N/A gets a "!" as other errors have, since the plain text #N/A is allowed as a label."""
_XLSX_ERROR = re.compile(rb""" t=["']e["']""")
_XLSX_UNSAVED = re.compile(
    rb"<((?:\w+:)?)c\b([^<>]*)>\s*<\1f\b(?:[^<>]*/>|[^<>]*>[^<]*</\1f>)\s*(?:<\1v ?/>|<\1v></\1v>)?\s*</\1c>"
)
_ODS_ERROR = re.compile(rb'( office:string-value="")? calcext:value-type="error"')


def describe_error(cell: object) -> str | None:
    """Say what is wrong with a cell that holds a spreadsheet's error, and how to mend it. None for any other."""
    if cell == UNSAVED:
        return (
            "the formula has no value, since a formula counts only once a spreadsheet has saved a number for it. "
            "Open the workbook and save it again."
        )
    if isinstance(cell, str) and _ERROR.fullmatch(cell):
        return f"'{cell}' is not a number or a name, but a spreadsheet's error. Mend the cell's formula."
    return None


def with_errors_as_text(content: bytes) -> bytes:
    """A zipped workbook whose error cells, and formulas without a value, have become cells of text."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        changed = {}
        for name in archive.namelist():
            if name == "content.xml" or re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                part = archive.read(name)
                if (visible := _visible(part)) != part:
                    changed[name] = visible
        if not changed:
            return content
        copy = io.BytesIO()
        with zipfile.ZipFile(copy, "w") as target:
            for name in archive.namelist():
                target.writestr(name, changed.get(name) or archive.read(name))
    return copy.getvalue()


def _visible(part: bytes) -> bytes:
    part = _ODS_ERROR.sub(b"", part)
    if b"<f" in part or b":f" in part:  # The search is slow, and most sheets have no formulas.
        part = _XLSX_UNSAVED.sub(_marked_as_unsaved, part)
    part = _XLSX_NOT_AVAILABLE.sub(rb"\g<0>!", part)
    return _XLSX_ERROR.sub(b' t="str"', part)


def _marked_as_unsaved(cell: re.Match[bytes]) -> bytes:
    prefix, attributes = cell.groups()
    if b't="str"' in attributes:  # Its saved value is the empty text, as that of IF(A1>0, A1, "").
        return cell[0]
    attributes = re.sub(rb' t="\w+"', b"", attributes)
    value = b"<%bv>%b</%bv>" % (prefix, UNSAVED.encode(), prefix)
    return b'<%bc%b t="str">%b</%bc>' % (prefix, attributes, value, prefix)
