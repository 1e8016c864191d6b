"""From runs to one row for each solver on each problem and size."""

from typing import Any

import pandas as pd

from epistock.benchmarks.store import Store

_MEDIANS = "seconds", "build_seconds", "solve_seconds", "certificate_seconds", "process_seconds", "iterations"


def summarise(store: Store) -> pd.DataFrame:
    """Medians and ranges, in the suite's order. One bad run among the repeats decides the verdict."""
    problems = store.order("problem")
    solvers = store.order("solver")
    rows = [_summary(runs) for _, runs in store.runs.groupby(["problem", "size", "solver"])]
    rows.sort(key=lambda row: (problems.index(row["problem"]), row["size"], solvers.index(row["solver"])))
    return pd.DataFrame(rows)


def task_title(row: Any) -> str:
    """A title such as "wuhan, 1,000 scenarios"."""
    return f"{row['problem']}, {row['size']:,} {row['axis']}"


def _summary(runs: pd.DataFrame) -> dict[str, Any]:
    worst = max(
        runs.to_dict("records"), key=lambda run: (run["verdict"] == "wrong", run["verdict"] != "optimal")
    )
    alike = runs[runs["verdict"] == worst["verdict"]]
    return {
        **{name: worst[name] for name in ("problem", "axis", "size", "solver", "verdict")},
        "runs": len(runs) * (worst["verdict"] != "skipped"),
        "runs_alike": len(alike) * (worst["verdict"] != "skipped"),
        **{name: alike[name].dropna().median() for name in _MEDIANS},
        "fastest": alike["seconds"].min(),
        "slowest": alike["seconds"].max(),
        **{name: alike[name].max() for name in ("memory_gb", "gap", "above_best")},
        **{name: worst[name] for name in ("evaluated", "ranks", "workers", "reason")},
    }
