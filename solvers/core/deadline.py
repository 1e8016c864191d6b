"""When work must stop: at the time limit, or after Ctrl-C."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, Literal, TypeVar

T = TypeVar("T")

Reason = Literal["time_limit", "interrupted"]

_POLL_SECONDS = 0.05
_SWITCH_SECONDS = 1e-4
"""An abandoned thread may hold Python's lock for this long at a time. The default would starve the others."""


@contextmanager
def restoring_switch_interval() -> Iterator[None]:
    """Enclose work that may abandon a thread, which shortens Python's switch interval."""
    earlier = sys.getswitchinterval()
    try:
        yield
    finally:
        sys.setswitchinterval(earlier)


class DeadlineError(Exception):
    """Work was given up at a deadline."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason: Reason = reason


class Deadline:
    """Calling it returns the reason to stop now, or None. By default it never comes."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._at = time.perf_counter() + seconds
        self._reason: Reason = "time_limit"

    def __call__(self) -> Reason | None:
        return None if self.remaining else self._reason

    @property
    def remaining(self) -> float:
        """The seconds that are left, which may be inf."""
        return max(0.0, self._at - time.perf_counter())

    def interrupt(self, seconds: float = 0.0) -> None:
        """Bring the deadline forward to at most `seconds` from now."""
        self._at = min(self._at, time.perf_counter() + seconds)
        self._reason = "interrupted"

    def postpone(self, seconds: float) -> None:
        """Leave at least `seconds` from now."""
        self._at = max(self._at, time.perf_counter() + seconds)

    def check(self) -> None:
        """Raise `DeadlineError` if the deadline has passed."""
        if reason := self():
            raise DeadlineError(reason)

    def wait_for(self, function: Callable[[], T], patience: float = 0.0) -> T:
        """Call a function that cannot be interrupted, such as a compiler or a MIP presolve.

        It runs in its own thread. If it is still running `patience` seconds after the deadline,
        it is left to finish unobserved, and `DeadlineError` is raised.
        """
        with self.thread(patience) as call:
            return call(function)

    @contextmanager
    def thread(self, patience: float) -> Iterator[Callable[[Callable[[], T]], T]]:
        """`wait_for` with one thread for many calls. A new one for each would slow short iterations."""
        jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()

        def work() -> None:
            for function, future in iter(jobs.get, None):
                try:
                    future.set_result(function())
                except BaseException as error:
                    future.set_exception(error)

        def call(function: Callable[[], T]) -> T:
            if time.perf_counter() >= self._at + patience:
                raise DeadlineError(self._reason)
            jobs.put((function, future := Future[T]()))
            while not wait([future], _POLL_SECONDS).done:
                if time.perf_counter() >= self._at + patience:
                    sys.setswitchinterval(_SWITCH_SECONDS)
                    raise DeadlineError(self._reason)
            return future.result()

        threading.Thread(target=work, name="epistock-abandonable", daemon=True).start()
        try:
            yield call
        finally:
            jobs.put(None)
