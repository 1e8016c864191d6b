"""Communication among the processes that solve one problem: a single process, or the ranks of an MPI job."""

import importlib.util
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from epistock.model.errors import InputError, NotInstalledError, SolverError

if TYPE_CHECKING:
    from epistock.model.arrays import Array

T = TypeVar("T")

SWITCH = "EPISTOCK_MPI"
"""With this environment variable set to "off", each rank of a job works alone."""

_INSTALL = 'In a clone of epistock run `pip install ".[mpi]"`.'

_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),  # Open MPI
    ("PMI_RANK", "PMI_SIZE"),  # MPICH, Intel MPI, MS-MPI, and Slurm with PMI-2
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),  # MVAPICH
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),  # Slurm with PMIx
)

_MOST_BYTES = 2**30
"""What the ranks gather in one message. Before MPI 4 a message is limited to 2 GiB."""

_FAILURE_TAG = 32_000
"""The tag of the message by which a rank tells the others that it has failed."""

_FAILURE_WAIT = 2.0
"""Seconds that a failed rank waits to learn whether all the others fail too."""
_BUSY_WAIT = 1e-3
"""Seconds for which a rank polls without a pause. After that it sleeps between polls, to free its core."""


class Communicator:
    """The communicator of one process. Every method is collective: all ranks must call it, in the same order."""

    rank = 0
    size = 1
    communicator: Any = None
    """The mpi4py communicator, or None for one process."""

    def gather(self, value: T) -> list[T]:
        """Every rank's `value`, in rank order (MPI's allgather)."""
        return [value]

    def sum(self, value: Any) -> Any:
        """The sum over the ranks. It is added in rank order, so that all get the same rounding."""
        first, *others = self.gather(value)
        return sum(others, first)

    def broadcast(self, value: T) -> T:
        """The first rank's `value`."""
        return value

    def leading(self, count: int) -> "Communicator | None":
        """The communicator of the first `count` ranks, or None on the other ranks."""
        return self

    def share(self, count: int) -> "Array":
        """This rank's indices, when `count` items are divided among the ranks in consecutive runs."""
        import numpy as np

        return np.array_split(np.arange(count), self.size)[self.rank]

    def share_failure(self, error: BaseException) -> None:
        """Return if every rank has failed. Otherwise print `error` and abort, since the others would hang."""


class MpiCommunicator(Communicator):
    """The ranks of one mpi4py communicator."""

    def __init__(self, communicator: Any) -> None:
        from mpi4py.util import pkl5

        self.communicator = communicator
        self._unlimited = pkl5.Intracomm(communicator)  # it sends objects of any size
        self.rank = communicator.rank
        self.size = communicator.size
        self._leading: dict[int, Communicator | None] = {
            1: Communicator() if self.rank == 0 else None,
            self.size: self,
        }

    def gather(self, value: T) -> list[T]:
        self._barrier()
        packed = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        parts = self.communicator.allgather(packed if len(packed) * self.size <= _MOST_BYTES else None)
        del packed
        return [
            self._unlimited.bcast(value, rank) if part is None else pickle.loads(part)
            for rank, part in enumerate(parts)
        ]

    def broadcast(self, value: T) -> T:
        self._barrier()
        received: T = self._unlimited.bcast(value)
        return received

    def leading(self, count: int) -> Communicator | None:
        from mpi4py import MPI

        count = min(count, self.size)
        if count not in self._leading:  # MPI has room for a few thousand communicators only
            part = self.communicator.Split(0 if self.rank < count else MPI.UNDEFINED, self.rank)
            self._leading[count] = MpiCommunicator(part) if self.rank < count else None
        return self._leading[count]

    def _barrier(self) -> None:
        """Wait for the other ranks. MPI's blocking calls would keep a core busy and ignore Ctrl-C."""
        _wait_for(self.communicator.Ibarrier().Test)


class MpiWorld(MpiCommunicator):
    """All ranks of the job, with handling of errors. MPI by itself waits for ever for a rank that has failed."""

    def __init__(self, communicator: Any) -> None:
        super().__init__(communicator)
        self._shared: BaseException | None = None
        sys.excepthook = self._on_uncaught

    def share_failure(self, error: BaseException) -> None:
        if error is self._shared:
            return
        others = [rank for rank in range(self.size) if rank != self.rank]
        sent = [self.communicator.isend(None, rank, _FAILURE_TAG) for rank in others]

        def has_failed(rank: int) -> bool:
            return bool(self.communicator.iprobe(rank, _FAILURE_TAG))

        if _wait_for(lambda: all(map(has_failed, others)), _FAILURE_WAIT):
            for rank in others:
                self.communicator.recv(None, rank, _FAILURE_TAG)
            for request in sent:
                request.wait()
            self._shared = error
            return
        if any(map(has_failed, range(self.rank))):
            time.sleep(2 * _FAILURE_WAIT)  # a lower rank has failed too, and will print and abort
        _print_error(error)
        self._abort(_exit_status(error))

    def _on_uncaught(self, _: type, error: BaseException, __: object) -> None:
        self.share_failure(error)
        if self.rank == 0:
            _print_error(error)
        raise SystemExit(_exit_status(error))

    def _abort(self, status: int) -> NoReturn:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # on an abort the launcher drops output that it has not forwarded
        self.communicator.Abort(status)
        os._exit(status)


def launched_as() -> tuple[int, int]:
    """This process's rank and the number of ranks, as the launcher gives them. It does not start MPI."""
    if os.environ.get(SWITCH, "").lower() not in ("off", "0", "no", "false"):
        for names in _LAUNCHERS:
            rank, size = (os.environ.get(name, "") for name in names)
            if rank.isdigit() and size.isdigit():
                return int(rank), int(size)
    return 0, 1


def world() -> Communicator:
    """All the processes that were started together. Only under a launcher does this start MPI."""
    size = launched_as()[1]
    return Communicator() if size == 1 else _mpi_world(size)


@contextmanager
def together() -> Iterator[None]:
    """Enclose collective work. An error inside is either raised on all ranks or aborts the job."""
    everyone = world()
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        everyone.share_failure(error)
        raise


@cache
def _mpi_world(size: int) -> Communicator:
    started = f"This is one of {size} ranks of an MPI job, but"
    if importlib.util.find_spec("mpi4py") is None:
        raise NotInstalledError(f"{started} mpi4py is missing. {_INSTALL}")
    try:
        from mpi4py import MPI  # this import starts MPI
    except (ImportError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        raise NotInstalledError(
            f"{started} mpi4py cannot start ({reason}). Load your site's MPI, or take pip's. {_INSTALL}"
        ) from None
    everyone = MpiWorld(MPI.COMM_WORLD)
    if everyone.size != size:
        raise InputError(
            f"{started} mpi4py sees {everyone.size}. Use the launcher of the MPI that mpi4py loads, "
            f"or set {SWITCH}=off to let each rank work alone."
        )
    return everyone


def _exit_status(error: BaseException) -> int:
    return 2 if isinstance(error, InputError) else 1


def _print_error(error: BaseException) -> None:
    if isinstance(error, InputError | SolverError | KeyboardInterrupt):
        print(f"epistock: {str(error) or 'Interrupted.'}", file=sys.stderr)
    else:
        traceback.print_exception(error)


def _wait_for(is_done: Callable[[], bool], seconds: float = float("inf")) -> bool:
    start = time.perf_counter()
    while not is_done():
        waited = time.perf_counter() - start
        if waited > seconds:
            return False
        if waited > _BUSY_WAIT:
            time.sleep(min(waited / 50, 0.02))
    return True
