"""The processes that solve one problem together: just this one, or the ranks of an MPI job."""

from typing import Any, TypeVar

import numpy as np

from epistock.model.arrays import Array

T = TypeVar("T")


class Team:
    """One process. Every method is collective: all members must call it, in the same order."""

    rank = 0
    size = 1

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

    def leading(self, count: int) -> "Team | None":
        """The team of the first `count` members, or None for the others."""
        return self

    def share(self, count: int) -> Array:
        """Which of `count` items fall to this member: one stretch each, in the order of ranks."""
        return np.array_split(np.arange(count), self.size)[self.rank]


def world() -> Team:
    """All the processes that were started together."""
    return Team()
