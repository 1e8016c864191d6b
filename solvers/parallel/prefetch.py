"""Prefetching: run several iterators in threads, and yield their items in the order of a serial run."""

from collections.abc import Generator, Iterable
from concurrent.futures import Executor
from queue import SimpleQueue
from threading import Event
from typing import Any, TypeVar

T = TypeVar("T")

_END = object()


def chain_ahead(iterables: Iterable[Iterable[T]], pool: Executor) -> Generator[T, None, None]:
    """Like `itertools.chain`, but the pool's threads work ahead. Closing it stops each at its next item."""
    closed = Event()

    def fill(items: Iterable[T], queue: SimpleQueue[Any]) -> None:
        try:
            iterator = iter(items)
            while not closed.is_set() and (item := next(iterator, _END)) is not _END:
                queue.put(item)
        finally:
            queue.put(_END)

    jobs = []
    for items in iterables:
        queue: SimpleQueue[Any] = SimpleQueue()
        jobs.append((queue, pool.submit(fill, items, queue)))
    try:
        for queue, job in jobs:
            while (item := queue.get()) is not _END:
                yield item
            job.result()  # raises what the iterator raised
    finally:
        closed.set()
