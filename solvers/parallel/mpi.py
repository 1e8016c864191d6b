"""The ranks of an MPI job as a communicator. Importing this starts MPI, so only `communicator.world` does."""

import os
import sys
import time
import traceback
from collections.abc import Callable
from types import TracebackType
from typing import Any, NoReturn, TypeVar

from mpi4py import MPI

from epistock.model.errors import InputError, SolverError
from epistock.solvers.parallel.communicator import Communicator

T = TypeVar("T")

_FAILED = 32_000
"""The tag of the message by which a rank tells the others that it has failed."""

_PATIENCE = 2.0
"""Seconds that a failed rank waits to learn whether all the others fail too."""


class MpiCommunicator(Communicator):
    """The ranks of one communicator."""

    def __init__(self, communicator: Any) -> None:
        self.communicator = communicator
        self.rank, self.size = communicator.rank, communicator.size
        self._leading: dict[int, Communicator | None] = {
            1: Communicator() if self.rank == 0 else None,
            self.size: self,
        }

    def gather(self, value: T) -> list[T]:
        self._meet()
        return list(self.communicator.allgather(value))

    def broadcast(self, value: T) -> T:
        self._meet()
        received: T = self.communicator.bcast(value)
        return received

    def leading(self, count: int) -> Communicator | None:
        count = min(count, self.size)
        if count not in self._leading:  # MPI has room for a few thousand communicators only
            part = self.communicator.Split(0 if self.rank < count else MPI.UNDEFINED, self.rank)
            self._leading[count] = MpiCommunicator(part) if self.rank < count else None
        return self._leading[count]

    def _meet(self) -> None:
        """Wait for the others. MPI's own waiting would burn a core and be deaf to Ctrl-C."""
        _wait_for(self.communicator.Ibarrier().Test)


class MpiWorld(MpiCommunicator):
    """All ranks. Left alone, MPI would let the others wait for ever for a rank that has failed."""

    def __init__(self) -> None:
        super().__init__(MPI.COMM_WORLD)
        self._shared: BaseException | None = None
        sys.excepthook = self._on_uncaught

    def share_failure(self, error: BaseException) -> None:
        if error is self._shared:
            return
        others = [rank for rank in range(self.size) if rank != self.rank]
        sent = [self.communicator.isend(None, rank, _FAILED) for rank in others]

        def has_failed(rank: int) -> bool:
            return bool(self.communicator.iprobe(rank, _FAILED))

        if _wait_for(lambda: all(map(has_failed, others)), _PATIENCE):
            for rank in others:
                self.communicator.recv(None, rank, _FAILED)
            MPI.Request.waitall(sent)
            self._shared = error
            return
        if any(map(has_failed, range(self.rank))):
            time.sleep(2 * _PATIENCE)  # the lowest rank that failed speaks, and ends this one
        self._abort(_explain(error))

    def _on_uncaught(self, _: type, error: BaseException, __: TracebackType | None) -> None:
        self.share_failure(error)
        if self.rank == 0:
            _explain(error)
        raise SystemExit(_status(error))

    def _abort(self, status: int) -> NoReturn:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # the launcher drops what it has not yet passed on
        self.communicator.Abort(status)
        os._exit(status)


def _status(error: BaseException) -> int:
    return 2 if isinstance(error, InputError) else 1


def _explain(error: BaseException) -> int:
    """Print `error`, and return its exit status."""
    if isinstance(error, InputError | SolverError | KeyboardInterrupt):
        print(f"epistock: {str(error) or 'Interrupted.'}", file=sys.stderr)
    else:
        traceback.print_exception(error)
    return _status(error)


def _wait_for(is_done: Callable[[], bool], seconds: float = float("inf")) -> bool:
    start = time.perf_counter()
    while not is_done():
        waited = time.perf_counter() - start
        if waited > seconds:
            return False
        if waited > 1e-3:
            time.sleep(min(waited / 50, 0.02))
    return True
