"""One run's settings, limits and clock: what a backend may consult while it works."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from epistock.model import interrupts
from epistock.model.arrays import Array
from epistock.model.errors import check_number
from epistock.solvers.core.deadline import Deadline, restoring_switch_interval
from epistock.solvers.core.warm_start import WarmStart
from epistock.solvers.options import Options
from epistock.solvers.parallel.communicator import Communicator

T = TypeVar("T")

# A run promises to return within 2 s or 10% after its limit. These leave a margin for the last step.
_OVERTIME_SECONDS = 1.2
_OVERTIME_SHARE = 0.06
_WORKER = "epistock-worker"


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def even_slices(count: int, number: int) -> list[slice]:
    """`count` items in `number` consecutive shares, or in fewer so that none is empty."""
    ends = np.linspace(0, count, min(count, number) + 1).astype(int).tolist()
    return [slice(*pair) for pair in pairwise(ends)]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def checked_time_limit(time_limit: float | None) -> float:
    """A user's time limit in seconds, which is inf if there is none."""
    return math.inf if time_limit in (None, math.inf) else check_number("time_limit", time_limit, 0)


def relative_gap(objective: float, lower_bound: float) -> float:
    """(objective - lower_bound) / max(1, |objective|), or inf while either is unknown."""
    known = math.isfinite(objective) and math.isfinite(lower_bound)
    return (objective - lower_bound) / max(1.0, abs(objective)) if known else math.inf


@dataclass(eq=False)
class Run:
    """Shared by the driver, the backend and the certificate."""

    gap: float = 1e-6
    time_limit: float = math.inf
    workers: int = 1
    options: Any = field(default_factory=Options)
    comm: Communicator = field(default_factory=Communicator)
    is_watched: bool = False
    """Whether anybody reads `Step.state`, which may be costly to fill."""
    maximise: bool = False
    """Whether costs are shown negated, as the profits that the user's model has."""
    activity: str = ""
    """What is going on, for the progress line."""
    seconds: dict[str, float] = field(default_factory=dict)
    started: float = field(default_factory=time.perf_counter)
    interrupted: bool = False
    subproblems: dict[Any, Any] = field(default_factory=dict)
    """The network subsolver of each second stage. Backend and certificate share its warm starts."""
    warm_start: WarmStart | None = None
    multipliers: Array | None = None
    """Those of the expected rows, as the backend last reported them."""
    prices: dict[tuple[int, ...], list[Any]] = field(default_factory=dict)
    """By their rows, where the searches for multipliers ended. Backend and certificate share these too."""
    _nested: float = 0.0
    _pool: ThreadPoolExecutor | None = None

    def __post_init__(self) -> None:
        self.must_stop = Deadline(self.time_limit - self.elapsed)
        """The end of the search. Ranks may disagree about it, and the driver reconciles them."""
        self.must_return = Deadline(self.time_limit + self.overtime - self.elapsed)
        """The end of the overtime, in which the best plan is evaluated and checked."""

    @property
    def overtime(self) -> float:
        """The seconds between the end of the search and the end of the run."""
        share = 0.0 if self.interrupted or math.isinf(self.time_limit) else _OVERTIME_SHARE * self.time_limit
        return max(_OVERTIME_SECONDS, share)

    @property
    def team(self) -> Communicator:
        """The released name of `comm`."""
        return self.comm

    @property
    def elapsed(self) -> float:
        """Seconds since the run began."""
        return time.perf_counter() - self.started

    def interrupt(self) -> None:
        """Ask for an orderly stop."""
        self.interrupted = True
        self.must_stop.interrupt()
        self.must_return.interrupt(_OVERTIME_SECONDS)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Book the enclosed time to `phase`, less what is booked to phases inside it."""
        outer = self._nested
        self._nested = 0.0
        start = time.perf_counter()
        activity = self.activity
        self.activity = phase
        try:
            yield
        finally:
            spent = time.perf_counter() - start
            self.seconds[phase] = self.seconds.get(phase, 0.0) + spent - self._nested
            self._nested = outer + spent
            self.activity = activity

    @property
    def pool(self) -> ThreadPoolExecutor:
        """`workers` threads. HiGHS and the compiled kernel release the GIL, so they run side by side."""
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.workers, _WORKER)
        return self._pool

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """`function` of every item, on the workers. A worker may call it too, and is helped by any idle ones."""
        items = list(items)
        if self.workers == 1 or len(items) < 2:
            return list(map(function, items))
        if not threading.current_thread().name.startswith(_WORKER):
            return list(self.pool.map(function, items))
        offered = [(item, self.pool.submit(function, item)) for item in items[1:]]
        first = function(items[0])
        return [first, *(function(item) if job.cancel() else job.result() for item, job in offered)]

    @contextmanager
    def active(self, is_orderly: bool = True) -> Iterator["Run"]:
        """While inside, Ctrl-C or SIGTERM asks for an orderly stop, and a second one breaks off.

        Work that has no use for an orderly stop is broken off by the first.
        """
        stopping = interrupts.stopping_gently(self.interrupt) if is_orderly else interrupts.breaking_off()
        # glibc keeps freed memory up to twice the largest block that it has seen, if that is below 32 MiB. Without
        # this one, the arrays of each iteration would go back to the system and be paged in again.
        np.empty(30 * 2**20, np.uint8)
        try:
            # BLAS's own threads would spin on the cores that the workers need.
            with stopping, restoring_switch_interval(), _thread_pools().limit(limits=1, user_api="blas"):
                yield self
        except BaseException:
            self.interrupt()  # so that busy workers give up
            self.must_return.interrupt()
            raise
        finally:
            if self._pool is not None:
                self._pool.shutdown(wait=not self.must_stop(), cancel_futures=True)
                self._pool = None
