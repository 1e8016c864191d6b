"""A line on stderr every few seconds, so that a long run is seen to be alive and a short one stays silent."""

import math
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from epistock.solvers.core.run import Run

_PHASES = {
    "build": "building the model",
    "solve": "solving",
    "certificate": "evaluating and checking the plan",
    "fair": "choosing fair deliveries",
}


@contextmanager
def showing_progress(run: Run, history: Sequence[Mapping[str, float]], every: float = 3.0) -> Iterator[None]:
    """Report `run` and the last row of `history` from a thread of its own, since one step may take minutes."""
    finished = threading.Event()
    stream = sys.stderr

    def report() -> None:
        while not finished.wait(every + run.elapsed / 20):
            parts = [_PHASES.get(run.activity, run.activity)]
            if history:
                row = history[-1]
                parts.append(f"iteration {row['iteration']}")
                if math.isfinite(row["objective"]):
                    parts.append(f"best {row['objective'] * (-1 if run.maximise else 1):z,.2f}")
                if math.isfinite(row["gap"]):
                    parts.append(f"gap {row['gap']:.1e}")
            if run.interrupted:
                parts.append("stopping (Ctrl-C again to break off)")
            print(f"[{run.elapsed:5.0f} s] {', '.join(filter(None, parts))}", file=stream, flush=True)

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
