"""Detect the encoding of a file and decode it."""

import codecs
import re
from pathlib import Path

from epistock.data.tabular.faults import notice
from epistock.data.tabular.limits import read_bytes
from epistock.model.errors import InputError

_MARKS = (  # UTF-32 comes first because its little-endian mark starts with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF", b"\x1f\x8b")
_WESTERN_SIGNS = "\u00a0€£¥°§·\u00d7\u2013\u2014\u2018\u2019“”„«»…®©™"
_RARE_IN_UTF8 = re.compile("[\u0250-\u02af\u0460-\u0556]")
_SAMPLE = 2000


def read_text(path: Path, encoding: str | None) -> str:
    """A file's text. `encoding` is for files that are not marked or recognisable as Unicode."""
    raw = read_bytes(path)
    not_text = InputError(f"{path}: this is not a text table. Save it as CSV or as a workbook.")
    if raw.startswith(_NOT_TEXT):
        raise not_text
    encoding = _unicode_form(raw) or encoding or _guess_code_page(raw, path)
    try:
        text = raw.decode(encoding)
    except UnicodeError as error:
        row = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{path}, row {row}: the text is not valid {encoding}. "
            "Save the file as UTF-8, or name its code page with --encoding."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a")  # Old Windows programs end a file with Ctrl-Z.
    if "\0" in text:
        raise not_text
    return text


def _unicode_form(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:_SAMPLE]
    if start.count(0) > len(start) / 5:  # In UTF-16, every digit and separator has a zero byte.
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if raw.isascii():
        return "utf-8"
    text = _decoded(raw, "utf-8")
    if text is None:
        return None
    # Short Chinese words can be valid UTF-8 by chance. "Hospital" decodes as two rare letters.
    words = "".join(_foreign_words(text))
    by_chance = 2 * len(_RARE_IN_UTF8.findall(words)) > len(words) and _is_chinese(raw)
    return None if by_chance else "utf-8"


def _guess_code_page(raw: bytes, path: Path) -> str:
    fitting = [name for name, fits in (("cp1252", _is_western), ("gb18030", _is_chinese)) if fits(raw)]
    if len(fitting) == 1:
        notice(f"{path} is not UTF-8 and was read as {fitting[0]}. If labels look wrong, give --encoding.")
        return fitting[0]
    row = next(number for number, line in enumerate(raw.splitlines(), 1) if not line.isascii())
    raise InputError(
        f"{path}, row {row}: the text is not UTF-8, and its code page cannot be told from it. Save the file "
        "as UTF-8, or give --encoding (such as cp1252 for Western European or gb18030 for Chinese text)."
    )


def _is_western(raw: bytes) -> bool:
    """Western text has accented letters in ones and twos, inside words."""
    text = _decoded(raw, "cp1252")
    if text is None:
        return False
    for word in _foreign_words(text, with_neighbours=True):
        letters = [char for char in word if not char.isascii() and char not in _WESTERN_SIGNS]
        if len(letters) > 3 or not all(map(str.isalpha, letters)):
            return False
        if len(letters) > 1 and not re.search("[A-Za-z]", word):
            return False
    return True


def _is_chinese(raw: bytes) -> bool:
    """Chinese text is mostly everyday characters, which GB18030 keeps in a range of their own."""
    text = _decoded(raw, "gb18030")
    if text is None:
        return False
    codes = [char.encode("gb18030") for word in _foreign_words(text) for char in word]
    # Rows A1 to A8 hold punctuation and accented letters. No other code page yields four-byte codes.
    everyday = sum(len(code) == 4 or (0xA1 <= code[0] <= 0xD7 and code[1] >= 0xA1) for code in codes)
    return everyday >= 0.6 * len(codes)


def _foreign_words(text: str, with_neighbours: bool = False) -> set[str]:
    """The first runs of characters beyond ASCII."""
    reach = int(with_neighbours)
    runs = zip(range(_SAMPLE), re.finditer(r"[^\x00-\x7f]+", text), strict=False)
    return {text[max(run.start() - reach, 0) : run.end() + reach][:_SAMPLE] for _, run in runs}


def _decoded(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return None
