"""Labels in any script: fall back on other installed fonts, and never draw an empty box."""

import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from epistock.data.tabular.faults import notice

BASE_FAMILY = "DejaVu Sans"
"""This font comes with matplotlib, and has Latin, Greek and Cyrillic."""


@cache
def _base_characters() -> frozenset[int]:
    return frozenset(FT2Font(font_manager.findfont(BASE_FAMILY)).get_charmap())


@cache
def _other_fonts() -> tuple[tuple[str, FT2Font], ...]:
    """One face of each installed family, sans-serif ones first."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {entry.fname for entry in manager.ttflist}:
        with suppress(Exception):  # matplotlib's cache misses fonts installed since; some it cannot read
            manager.addfont(path)
    # Last Resort has every character, but only as a box that names its script.
    entries = [entry for entry in manager.ttflist if "lastresort" not in entry.name.lower().replace(" ", "")]
    entries.sort(key=lambda e: ("Sans" not in e.name, " SC" not in e.name, e.name))
    entries.sort(key=lambda e: (e.weight != 400, e.style != "normal"))  # regular faces before all others
    fonts: dict[str, FT2Font] = {}
    for entry in entries:
        if entry.name not in fonts:
            with suppress(OSError, RuntimeError):
                fonts[entry.name] = FT2Font(entry.fname)
    return tuple(fonts.items())


@cache
def family_of(character: str) -> str | None:
    """An installed font family that has this character, if there is one."""
    if ord(character) in _base_characters() or character == "\n":
        return BASE_FAMILY
    return next((name for name, font in _other_fonts() if font.get_char_index(ord(character))), None)


def families_for(text: str) -> list[str]:
    """The families that `text` needs, in the order to try them."""
    return list(dict.fromkeys([BASE_FAMILY, *filter(None, map(family_of, text))]))


def plain(text: str) -> str:
    """`text` on one line, without the control characters that no font or SVG file can hold."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs") or c in "\ufffe\uffff" else c for c in text)


def drawable(names: Sequence[str], labels: Sequence[str], axis: str) -> list[str]:
    """Each name if installed fonts can draw it, or else its label, or else its place, such as "hospital 3"."""
    chosen = [
        next(text for text in (plain(name), plain(label), f"{axis} {place}") if all(map(family_of, text)))
        for place, (name, label) in enumerate(zip(names, labels, strict=True), 1)
    ]
    swaps = [(name, text) for name, text in zip(names, chosen, strict=True) if text != plain(name)]
    if swaps:
        _tell(*swaps[0], len(swaps) - 1)
    return chosen


@cache
def _tell(name: str, substitute: str, others: int) -> None:
    more = f" and {others} more" if others else ""
    notice(
        f"No installed font can draw '{name}'{more}, so figures say "
        f"'{substitute}' instead. Install one that can, such as Noto Sans CJK for Chinese."
    )
