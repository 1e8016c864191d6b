"""`epistock.bench`: the harness, joined to every kind of case that the front door can pose."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from epistock import cases
from epistock.benchmarks.comparison import Comparison, publish
from epistock.benchmarks.harness import Harness
from epistock.benchmarks.store import Store
from epistock.benchmarks.suite import SuiteLike, load_suite
from epistock.model import interrupts
from epistock.model.errors import check_count
from epistock.output import save


def bench(
    suite: SuiteLike,
    out: str | os.PathLike[str] | None = None,
    *,
    quick: bool = False,
    only: str | Iterable[str] = (),
    sizes: int | Iterable[int] = (),
    redo: str | Iterable[str] = (),
    time_limit: float | None = None,
    repeats: int | None = None,
    skip_after_limit: bool | None = None,
    max_runs: int | None = None,
    progress: bool = True,
) -> Comparison:
    """Run what `out` still lacks of a suite, and write its tables and plots there.

    Args:
        suite: A bundled name, a TOML file, or a dict with the same keys.
        out: The results folder, by default bench-NAME.
        quick: Apply the suite's [quick] table.
        only: Labels of the solvers or problems to run.
        sizes: The sizes to run.
        redo: Labels whose saved runs are replaced. Without `only`, nothing else runs.
        time_limit, repeats, skip_after_limit: In place of the suite's own.
        max_runs: Stop after this many runs. With 0, only redraw from the saved rows.
        progress: Report each run on stderr.
    """
    rules = {"time_limit": time_limit, "repeats": repeats, "skip_after_limit": skip_after_limit}
    loaded = load_suite(suite, quick, **{name: value for name, value in rules.items() if value is not None})
    store = Store.open(Path(f"bench-{loaded.name}" if out is None else out))
    if max_runs is None or check_count("max_runs", max_runs, 0):
        harness = Harness(
            loaded, store, cases.problem, save, _listed(only), _listed(sizes), _listed(redo), progress
        )
        with interrupts.until_interrupted() as stop:
            harness.run(max_runs)
        if stop.has_heard:
            if not store.runs.empty:
                publish(store)
            raise KeyboardInterrupt(
                f"Interrupted. Runs saved in {store.folder}: {len(store.runs)}. "
                "Give the same command, without --redo, to go on."
            )
    return publish(store)


def _listed(values: Any) -> list[Any]:
    return [values] if isinstance(values, str | int) else list(values)
