"""The processes that solve one problem together: just this one, or the ranks of an MPI job."""

import importlib.util
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

from epistock.model.errors import InputError, NotInstalledError

if TYPE_CHECKING:
    from epistock.model.arrays import Array

T = TypeVar("T")

SWITCH = "EPISTOCK_MPI"
"""Set this variable to "off", and each rank of a job works alone."""

_INSTALL = 'In a clone of epistock run `pip install ".[mpi]"`.'

_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),  # Open MPI
    ("PMI_RANK", "PMI_SIZE"),  # MPICH, Intel MPI, MS-MPI, and Slurm with PMI-2
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),  # MVAPICH
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),  # Slurm with PMIx
)


class Communicator:
    """One process. Every method is collective: all members must call it, in the same order."""

    rank = 0
    size = 1
    communicator: Any = None
    """mpi4py's communicator of the members, or None for one process."""

    def gather(self, value: T) -> list[T]:
        """Every member's `value`, in the order of their ranks."""
        return [value]

    def sum(self, value: Any) -> Any:
        """The sum over members, added in one order so that all get the same digits."""
        first, *others = self.gather(value)
        return sum(others, first)

    def broadcast(self, value: T) -> T:
        """The first member's `value`."""
        return value

    def leading(self, count: int) -> "Communicator | None":
        """The communicator of the first `count` members, or None for the others."""
        return self

    def share(self, count: int) -> "Array":
        """Which of `count` items fall to this member: one stretch each, in the order of ranks."""
        import numpy as np

        return np.array_split(np.arange(count), self.size)[self.rank]

    def share_failure(self, error: BaseException) -> None:
        """Return if every member has failed. Otherwise print `error` and end the job, which would hang."""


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
    """Enclose what all ranks do jointly. An error is then raised on all of them, or ends the job."""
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
        from epistock.solvers.parallel.mpi import MpiWorld
    except (ImportError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        raise NotInstalledError(
            f"{started} mpi4py cannot start ({reason}). Load your site's MPI, or take pip's. {_INSTALL}"
        ) from None
    everyone = MpiWorld()
    if everyone.size != size:
        raise InputError(
            f"{started} mpi4py sees {everyone.size}. Use the launcher of the MPI that mpi4py loads, "
            f"or set {SWITCH}=off to let each rank work alone."
        )
    return everyone
