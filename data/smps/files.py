"""Which three files make up a problem."""

import os
from pathlib import Path

from epistock.data.tabular.decoding import read_text
from epistock.data.tabular.sources import files_in, table_of_file
from epistock.model.errors import InputError

_KINDS = {"core": (".cor", ".core", ".mps"), "time": (".tim", ".time"), "stochastics": (".sto", ".stoch")}
_TELLING = (".cor", ".core", ".tim", ".time", ".sto", ".stoch", ".smps")


def is_smps(path: Path) -> bool:
    """Whether `path` is an SMPS file, or a folder that has some and is no medical case."""
    if not os.path.isdir(path):  # noqa: PTH112 (unlike Path.is_dir, it never raises)
        return path.suffix.lower() in (*_TELLING, ".mps")
    names = files_in(path)
    return any(name.lower().endswith(_TELLING) for name in names) and not any(map(table_of_file, names))


def find_triple(path: Path) -> list[Path]:
    """The core, time and stochastics files: of a folder, beside one of them, or listed in an .smps file."""
    if path.is_dir():
        files = [path / name for name in files_in(path)]
    elif path.suffix.lower() == ".smps":
        lines = map(str.strip, read_text(path, None).splitlines())
        files = [path.parent / line for line in lines if line and not line.startswith("*")]
    elif not path.exists():
        raise InputError(f"{path}: there is no such file. Check the path.")
    else:
        files = [path.parent / name for name in files_in(path.parent) if Path(name).stem == path.stem]
    triple = []
    for kind, suffixes in _KINDS.items():
        found = [file for file in files if file.suffix.lower() in suffixes]
        if path in found:
            found = [path]
        elif len(found) > 1:  # an .mps file beside a .cor file is most likely an extensive form
            found = [file for file in found if file.suffix.lower() != ".mps"] or found
        if not found:
            raise InputError(
                f"{path}: the {kind} file ({' or '.join(suffixes)}) is missing. "
                "SMPS needs a core, a time and a stochastics file."
            )
        if len(found) > 1:
            raise InputError(
                f"{path}: both '{found[0].name}' and '{found[1].name}' are {kind} files. Keep one problem in "
                "a folder, or give the three files one name and pass one of them."
            )
        triple += found
    return triple
