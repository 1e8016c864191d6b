"""Save a method's state at intervals, so that a long run can be resumed."""

import hashlib
import logging
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from epistock.model.arrays import Array
from epistock.model.atomic_files import replacing, scratch_folder
from epistock.model.errors import InputError
from epistock.model.two_stage.problem import Problem
from epistock.solvers.backend import Options, option
from epistock.solvers.core.run import Run
from epistock.solvers.parallel.communicator import Communicator

FORMAT = 1
_MARK = "epistock_checkpoint"
_BY_SCENARIO = "by_scenario."
_ADVICE = "It was left as it is. Remove it, or give the option checkpoint another path."


@dataclass(frozen=True, kw_only=True)
class CheckpointOptions(Options):
    """The options of a backend that can be resumed."""

    checkpoint: str | None = option(None, "save the state to this file, and resume from it if it exists")
    checkpoint_seconds: float = option(60.0, "the time between saves")


class Checkpoint:
    """One .npz file, which the first rank reads and writes. It does not depend on the number of ranks.

    Every method is collective, and does nothing unless the option `checkpoint` is set. A backend calls
    `load` first, `save` whenever `due`, and `save` again on `GeneratorExit` or when it ends.
    """

    def __init__(self, problem: Problem, run: Run, solver: str) -> None:
        self.run = run
        self.solver = solver
        self.count = len(problem.probability)
        given = run.options.checkpoint
        self.path = None if given is None else Path(given).expanduser()
        self.fingerprint = fingerprint(problem, run.comm) if self.path else ""
        self._saved_at = run.elapsed
        self._has_warned = False

    def load(self) -> dict[str, Array] | None:
        """What was saved, or None if there is no file yet. Arrays by scenario hold this rank's scenarios."""
        if self.path is None:
            return None
        comm = self.run.comm
        found: dict[str, Array] | InputError | None = None
        if comm.rank == 0:
            try:
                found = self._read(self.path)
            except InputError as error:
                found = error
        found = comm.broadcast(found)
        if isinstance(found, InputError):
            raise found
        if found is None:
            return None
        start = sum(comm.gather(self.count)[: comm.rank])
        for name in [name for name in found if name.startswith(_BY_SCENARIO)]:
            found[name.removeprefix(_BY_SCENARIO)] = found.pop(name)[start : start + self.count].copy()
        return found

    def due(self) -> bool:
        """Whether it is time to save."""
        run = self.run
        is_late = run.elapsed - self._saved_at >= run.options.checkpoint_seconds
        return self.path is not None and run.comm.broadcast(is_late)

    def save(self, arrays: Mapping[str, Array], by_scenario: Mapping[str, Array] | None = None) -> None:
        """Replace the file. `arrays` are the same on all ranks; the first axis of the others is the scenario."""
        if self.path is None:
            return
        comm = self.run.comm
        everything = dict(arrays)
        for name, mine in (by_scenario or {}).items():
            everything[_BY_SCENARIO + name] = np.concatenate(comm.gather(mine))
        if comm.rank == 0:
            self._write(self.path, everything)
        self._saved_at = self.run.elapsed

    def _read(self, path: Path) -> dict[str, Array] | None:
        if not os.path.lexists(path):
            self._write(path, None)  # a path that cannot be written should be known now, not in an hour
            return None
        try:
            with zipfile.ZipFile(path) as archive:
                names = [name.removesuffix(".npy") for name in archive.namelist()]
                is_ours = _MARK in names and archive.testzip() is None
            if not is_ours:
                raise ValueError
            with np.load(path, allow_pickle=False) as stored:
                arrays = dict(stored)
            version, solver, mark = arrays.pop(_MARK).tolist()
        except OSError as error:
            raise InputError(
                f"Cannot read the checkpoint '{path}': {error.strerror or error}. {_ADVICE}"
            ) from None
        except (ValueError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
            raise InputError(f"'{path}' is not a checkpoint, or is damaged. {_ADVICE}") from None
        for found, wanted, fault in (
            (version, str(FORMAT), f"has format {version}, and this version reads format {FORMAT}"),
            (solver, self.solver, f"was saved by the solver {solver}, not {self.solver}"),
            (mark, self.fingerprint, "belongs to another problem: the data, scenarios or penalty differ"),
        ):
            if found != wanted:
                raise InputError(f"The checkpoint '{path}' {fault}. {_ADVICE}")
        return arrays

    def _write(self, path: Path, arrays: Mapping[str, Array] | None) -> None:
        """Replace the file in one step. With None for `arrays`, only test that it could be written.

        A failure must not cost the run its plan. So it is a warning, and the next save tries again.
        """
        mark = np.array([str(FORMAT), self.solver, self.fingerprint])
        try:
            if arrays is None:
                with scratch_folder(path.resolve().parent):
                    return
            with replacing(path.resolve()) as staged, staged.open("wb") as file:
                np.savez(file, **{**arrays, _MARK: mark})  # type: ignore[arg-type]
        except OSError as error:
            if not self._has_warned:
                logging.getLogger("epistock.solvers").warning(
                    f"Warning: cannot write the checkpoint '{path}': {error.strerror or error}. The run goes on, "
                    "but cannot be resumed from here. Give the option checkpoint another path."
                )
            self._has_warned = True
        else:
            self._has_warned = False


def fingerprint(problem: Problem, comm: Communicator) -> str:
    """A digest of the problem's numbers, the same however the ranks share the scenarios. This is collective."""
    return hashlib.sha256(b"".join(comm.gather(b"".join(problem.digests())))).hexdigest()
