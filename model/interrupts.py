"""Ctrl-C and SIGTERM, which mean the same here. Each block says what they do while it is the innermost."""

import multiprocessing
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

_ECHO_SECONDS = 1.0
"""`timeout` and schedulers signal a process and also its group. A SIGTERM this soon is the same request."""


@dataclass(eq=False)
class Listener:
    """One block that listens for an interrupt."""

    react: Callable[[], object] | None = None
    """None leaves the reaction to the blocks around it."""
    heard_at: float | None = None

    @property
    def has_heard(self) -> bool:
        """Whether an interrupt came during the block, whichever block reacted to it."""
        return self.heard_at is not None


_listeners: list[Listener] = []
"""The listeners of the main thread, the outermost first."""


@contextmanager
def listening(react: Callable[[], object] | None = None) -> Iterator[Listener]:
    """Call `react` at each interrupt. Where no block has a reaction, an interrupt raises KeyboardInterrupt.

    The earlier handlers are put back afterwards. Outside the main thread this does nothing.
    """
    listener = Listener(react)
    if not _is_main_thread():
        yield listener
        return
    earlier = {number: signal.getsignal(number) for number in _signals_to_take()}
    try:
        _listeners.append(listener)
        for number in earlier:
            signal.signal(number, _on_signal)
        yield listener
    finally:
        if listener in _listeners:  # with any inner one whose own exit was interrupted
            del _listeners[_listeners.index(listener) :]
        for number, handler in earlier.items():
            signal.signal(number, handler)


def stopping_gently(stop: Callable[[], object]) -> AbstractContextManager[Listener]:
    """A block in which the first interrupt calls `stop`, and the second breaks off."""
    reactions = iter([stop])
    return listening(lambda: next(reactions, _break_off)())


@contextmanager
def finishing(hurry: Callable[[], object] = lambda: None) -> Iterator[None]:
    """The first interrupt calls `hurry`, and takes effect when the block is done. The second breaks off."""
    with stopping_gently(hurry) as listener:
        yield
    _pass_on(listener)


@contextmanager
def postponed() -> Iterator[None]:
    """All interrupts wait until the block, which must be short, is done."""
    with listening(lambda: None) as listener:
        yield
    _pass_on(listener)


@contextmanager
def breaking_off() -> Iterator[None]:
    """An interrupt ends the block with KeyboardInterrupt, even if code inside it absorbs the interrupt.

    A solve absorbs it and returns its plan, Python drops it in a finaliser, and an import turns it into an error.
    """
    check()
    with listening(_break_off) as listener:
        try:
            yield
        except Exception:
            if not listener.has_heard:
                raise
    if listener.has_heard:
        raise KeyboardInterrupt


@contextmanager
def until_interrupted() -> Iterator[Listener]:
    """An interrupt ends the block, and the code after it goes on with what is finished."""
    outcome = Listener()
    try:
        with breaking_off():
            yield outcome
    except KeyboardInterrupt:
        outcome.heard_at = time.monotonic()


def check() -> None:
    """Raise KeyboardInterrupt if a block that is to break off has heard an interrupt."""
    if _is_main_thread() and any(each.has_heard and each.react is _break_off for each in _listeners):
        raise KeyboardInterrupt


def _signals_to_take() -> list[int]:
    if _listeners:
        return []
    # None is a handler from outside Python, which could not be put back.
    taken: list[int] = [] if signal.getsignal(signal.SIGINT) is None else [signal.SIGINT]
    # A program keeps its own handler, and a process pool relies on SIGTERM to end its workers.
    if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL and multiprocessing.parent_process() is None:
        taken.append(signal.SIGTERM)
    return taken


def _on_signal(number: int, _: object) -> None:
    now = time.monotonic()
    is_recent = any(each.heard_at is not None and now - each.heard_at < _ECHO_SECONDS for each in _listeners)
    if number == signal.SIGTERM and is_recent:
        return
    for listener in _listeners:
        listener.heard_at = now
    _react()


def _pass_on(listener: Listener) -> None:
    if listener.has_heard:
        _react()


def _react() -> None:
    next((each.react for each in reversed(_listeners) if each.react), _break_off)()


def _break_off() -> None:
    raise KeyboardInterrupt


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
