"""Which three files make up a problem."""

import os
from pathlib import Path

from epistock.data.tabular.decoding import read_text
from epistock.data.tabular.sources import files_in, table_of_file
from epistock.model.errors import InputError

_KINDS = {"core": (".cor", ".core", ".mps"), "time": (".tim", ".time"), "stochastics": (".sto", ".stoch")}
SUFFIXES = tuple(suffix for suffixes in _KINDS.values() for suffix in suffixes)


def is_smps(path: Path) -> bool:
    """Whether `path` is an SMPS file, or a folder that has some and is no medical case."""
    if not os.path.isdir(path):  # noqa: PTH112 (unlike Path.is_dir, it never raises)
        return _suffix(path) in (*SUFFIXES, ".smps")
    names = files_in(path)
    found = {Path(name).suffix.lower() for name in names} & {*SUFFIXES, ".smps"}
    return bool(found - {".mps"}) and not any(map(table_of_file, names))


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
        files = [path.parent / name for name in files_in(path.parent)]
    candidates = {kind: _candidates(path, files, kind) for kind in _KINDS}
    cores = candidates["core"]
    if path not in cores and all(_suffix(core) == ".mps" for core in cores):
        # NAME3.mps beside NAME3.sto may be its extensive form. The core is then named like the time file.
        stems = {time.stem.lower() for time in candidates["time"]}
        namesakes = [file for file in files if file.stem.lower() in stems]
        candidates["core"] = _candidates(path, namesakes, "core") or cores
    triple = []
    for kind, suffixes in _KINDS.items():
        found = candidates[kind]
        if not found:
            raise InputError(
                f"{path}: the {kind} file ({' or '.join(suffixes)}) is missing. SMPS needs a core, a time and a "
                "stochastics file, with names that start alike, or an .smps file that lists the three."
            )
        if len(found) > 1:
            raise InputError(
                f"{path}: both '{found[0].name}' and '{found[1].name}' are {kind} files. "
                "Pass the one that you mean, or an .smps file that lists the three."
            )
        triple += found
    return triple


def stochastics_files(folder: Path) -> list[Path]:
    """One file for each problem in `folder` and its subfolders."""
    files = (file for file in folder.rglob("*") if file.is_file() and not file.name.startswith("."))
    return sorted(file for file in files if _suffix(file) in _KINDS["stochastics"])


def _candidates(path: Path, files: list[Path], kind: str) -> list[Path]:
    """The files of this kind that fit `path` best."""
    found = [file for file in files if _suffix(file) in _KINDS[kind]]
    if path in files:
        found = [path] if path in found else _nearest_in_name(path, found)
    # An .mps file beside a .cor file is most likely an extensive form, and NAME.sto.old a backup.
    return [file for file in found if file.suffix.lower() in _KINDS[kind][:2]] or found


def _suffix(file: Path) -> str:
    """Some collections number their stochastics files after the suffix, as in cargo.sto.16."""
    suffix = file.suffix.lower()
    return ".sto" if Path(file.stem).suffix.lower() == ".sto" and suffix not in SUFFIXES else suffix


def _nearest_in_name(path: Path, files: list[Path]) -> list[Path]:
    """The files with the longest name that starts `path`'s, as storm.cor does storm-8.sto, or else the reverse."""
    name = path.stem.lower()
    shorter = [file for file in files if _extends(name, file.stem.lower())]
    longest = max((len(file.stem) for file in shorter), default=0)
    nearest = [file for file in shorter if len(file.stem) == longest]
    exact = [file for file in nearest if file.stem == path.stem]
    return exact or nearest or [file for file in files if _extends(file.stem.lower(), name)]


def _extends(name: str, start: str) -> bool:
    """Whether `name` is `start` with something added. A longer number, as in ssn10 and ssn1, is another name."""
    return name.startswith(start) and not (start[-1].isdigit() and name[len(start) :][:1].isdigit())
