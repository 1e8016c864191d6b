"""Writing that is all or nothing: files are finished under a temporary name, then renamed."""

import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from epistock.data.smps.files import SUFFIXES
from epistock.data.tabular.sources import table_of_file
from epistock.model import interrupts
from epistock.model.atomic_files import flush, replacing, scratch_folder
from epistock.model.errors import InputError, WriteError

PathLike = str | os.PathLike[str]


def check_destination(path: PathLike, inputs: Iterable[PathLike] = (), files: Iterable[str] = ()) -> None:
    """Refuse a destination that is an input or cannot be written, before any work is spent on it.

    If `path` is a folder, `files` names what will be written in it. Of an input that is a folder, the
    tables are protected, so that results may be kept beside a case.
    """
    path = Path(path)
    files = list(files)
    with _explaining_os_errors(path):
        protected = _input_files(inputs)
        _check_file(path, protected, may_be_folder=True)
        for name in files:
            _check_file(path / name, protected)
        folders = [path] if files or path.is_dir() else []
        folder = next(each for each in (*folders, *path.absolute().parents) if os.path.lexists(each))
        if not folder.is_dir():
            raise InputError(f"Cannot write to {path}: {folder} is not a folder. Choose another place.")
        with tempfile.TemporaryFile(dir=folder):  # Trying is the only sure test of permissions.
            pass


@contextmanager
def staged_file(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """A temporary path that replaces `path` if the block ends without an error."""
    path = Path(path)
    check_destination(path, inputs)
    with _explaining_os_errors(path):
        _check_file(path, [])
        with replacing(path) as staged, _naming_in_errors(path, re.escape(str(staged))):
            yield staged


@contextmanager
def staged_folder(
    path: PathLike, inputs: Iterable[PathLike] = (), outdated: Iterable[str] = ()
) -> Iterator[Path]:
    """A temporary folder whose files move to `path` if the block succeeds.

    Other files in `path` stay, apart from the `outdated` ones that are no inputs.
    """
    path = Path(path)
    inputs = list(inputs)
    check_destination(path, inputs)
    with _explaining_os_errors(path):
        if os.path.lexists(path) and not path.is_dir():
            raise InputError(f"Cannot write to {path}: it is not a folder. Choose another place.")
        with (
            scratch_folder(path) as scratch,
            _naming_in_errors(path, re.escape(f"{scratch}{os.sep}") + r"\w+"),
        ):
            staged = scratch / "new"
            staged.mkdir()
            yield staged
            names = sorted(str(file.relative_to(staged)) for file in staged.rglob("*") if file.is_file())
            for name in names:
                flush(staged / name)
            if path.exists():
                names += [
                    name
                    for name in outdated
                    if name not in names
                    and (path / name).is_file()
                    and not any(map((path / name).samefile, _input_files(inputs)))
                ]
                check_destination(path, inputs, names)
                _replace_together(names, staged, path, backups=scratch)
            else:
                path.parent.mkdir(parents=True, exist_ok=True)
                staged.rename(path)


def _input_files(inputs: Iterable[PathLike]) -> list[Path]:
    files = []
    for source in map(Path, inputs):
        if source.is_dir():
            files += [
                file
                for file in source.iterdir()
                if table_of_file(file.name) or file.suffix.lower() in SUFFIXES
            ]
        else:
            files.append(source)
    return [file for file in files if file.exists()]


def _check_file(path: Path, protected: list[Path], may_be_folder: bool = False) -> None:
    if not path.exists() or (may_be_folder and path.is_dir()):
        return
    if not path.is_file():
        raise InputError(
            f"Cannot write to {path}: it is a folder or a device, not a file. Choose another name."
        )
    if any(map(path.samefile, protected)):  # This sees through links and other spellings of the path.
        raise InputError(f"{path} is an input of this run and would be overwritten. Write to another place.")
    if not path.stat().st_mode & stat.S_IWUSR:  # A rename would replace it all the same.
        raise InputError(
            f"Cannot write to {path}: it is read-only. Make it writable, or write to another place."
        )


@contextmanager
def _explaining_os_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WriteError(f"Cannot write to {path}: {error.strerror or error}") from None


@contextmanager
def _naming_in_errors(path: Path, stand_in: str) -> Iterator[None]:
    """Make errors name the path that the user chose, instead of a temporary one that matches `stand_in`."""
    try:
        yield
    except InputError as error:
        error.args = (re.sub(stand_in, lambda _: str(path), error.args[0]),)
        raise


def _replace_together(names: list[str], staged: Path, folder: Path, backups: Path) -> None:
    """Move these files into `folder`, and remove those that are not staged. If one step fails, undo the others."""
    earlier = {name: backups / str(number) for number, name in enumerate(names) if (folder / name).exists()}
    for name, backup in earlier.items():
        try:
            backup.hardlink_to(folder / name)
        except OSError:  # Some file systems have no links.
            shutil.copy2(folder / name, backup)
    changed = []
    with interrupts.postponed():  # so that the files of two runs are not mixed
        try:
            for name in names:
                if (staged / name).exists():
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    (staged / name).replace(folder / name)
                else:
                    (folder / name).unlink()
                changed.append(name)
        except BaseException as error:
            if lost := [name for name in changed if not _put_back(earlier.get(name), folder / name)]:
                raise InputError(
                    f"Cannot write to {folder}: {getattr(error, 'strerror', error)}. It now mixes two runs, "
                    f"since these could not be put back: {', '.join(lost)}. Write to another place."
                ) from None
            raise


def _put_back(backup: Path | None, file: Path) -> bool:
    try:
        if backup:
            backup.replace(file)
        else:
            file.unlink()
    except OSError:
        return False
    return True
