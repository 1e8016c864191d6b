"""Writing that is all or nothing: files are finished under a temporary name, then renamed."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from epistock.model.errors import InputError

PathLike = str | os.PathLike[str]


def check_destination(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse a destination that is an input or cannot be written."""
    path = Path(path)
    for source in inputs:
        if path.is_file() and Path(source).exists() and path.samefile(source):
            raise InputError(f"{path} is an input of this run. Write to another place.")
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir():
        raise InputError(f"Cannot write {path}: {parent} is not a folder.")


@contextmanager
def _scratch(path: Path, parent: Path) -> Iterator[Path]:
    try:
        parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=".epistock-", dir=parent))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


@contextmanager
def staged_file(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """A temporary path that replaces `path` if the block ends well."""
    path = Path(path)
    check_destination(path, inputs)
    with _scratch(path, path.parent) as folder:
        yield folder / path.name
        (folder / path.name).replace(path)


@contextmanager
def staged_folder(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """A temporary folder whose files land in `path` if the block ends well."""
    path, inputs = Path(path), list(inputs)
    check_destination(path, inputs)
    with _scratch(path, path) as folder:
        yield folder
        moves = {file: path / file.relative_to(folder) for file in folder.rglob("*") if file.is_file()}
        for target in moves.values():
            check_destination(target, inputs)
        for file, target in moves.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            file.replace(target)
