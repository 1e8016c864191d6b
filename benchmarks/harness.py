"""Does the runs of a suite that are not saved yet, one after another."""

import hashlib
import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import pandas as pd

from epistock import data
from epistock.benchmarks import machine
from epistock.benchmarks.entries import Contestant, Pose, Save, Task
from epistock.benchmarks.judging import score
from epistock.benchmarks.store import Store
from epistock.benchmarks.suite import Suite
from epistock.benchmarks.supervisor import supervise
from epistock.benchmarks.tables import outcome
from epistock.benchmarks.worker import Job
from epistock.model.errors import InputError, unknown
from epistock.solvers.core.checkpoint import fingerprint
from epistock.solvers.parallel.communicator import Communicator

_OUT_OF_TIME = ("time_limit", "killed")
_WORTH_REPEATING = ("optimal", "residual_test", "iteration_limit")
_SCORES = ["evaluation", "evaluated", "evaluated_bound"]


@dataclass(frozen=True, eq=False)
class _Cell:
    """One solver on one task."""

    task: Task
    contestant: Contestant
    key: dict[str, Any]
    conditions: dict[str, Any]
    """The values that a saved run must have to count for this cell."""


class Harness:
    """The chosen part of a suite, and the store that its runs go to."""

    def __init__(
        self,
        suite: Suite,
        store: Store,
        pose: Pose,
        save: Save,
        only: Sequence[str],
        sizes: Sequence[int],
        redo: Sequence[str],
        progress: bool,
    ) -> None:
        self.rules = suite.rules
        self.store = store
        self.pose = pose
        self.progress = progress
        self.save = save
        self.redo = set(redo)
        only = only or redo
        if store.about.get("name", suite.name) != suite.name:
            raise InputError(f"{store.folder} holds the suite '{store.about['name']}'. Choose another --out.")
        # Every problem is posed and every option read now, so that a mistake is found before the first run.
        posed = [self._identify(task) for task in suite.tasks]
        problems = list(dict.fromkeys(task.label for task in suite.tasks))
        solvers = [each.label for each in suite.contestants]
        if unknown_labels := {*only, *redo} - {*solvers, *problems}:
            raise unknown("label", unknown_labels.pop(), [*solvers, *problems])
        if unknown_sizes := set(sizes) - {task.size for task, _ in posed}:
            raise unknown("size", unknown_sizes.pop(), dict.fromkeys(str(task.size) for task, _ in posed))
        chosen_solvers = set(only) & set(solvers) or solvers
        chosen_problems = set(only) & set(problems) or problems
        entries = [self._check(each) for each in suite.contestants if each.label in chosen_solvers]
        cpu = machine.describe()["cpu"]
        self.tasks = [
            [
                _Cell(
                    task,
                    entry,
                    {"problem": task.label, "size": task.size, "solver": entry.label},
                    {**conditions, "data": digest, "gap_asked": self.rules.gap, "cpu": cpu},
                )
                for entry, conditions in entries
                if entry.label in (task.solvers or solvers)
            ]
            for task, digest in posed
            if task.label in chosen_problems and (not sizes or task.size in sizes)
        ]
        store.about = {
            "name": suite.name,
            "title": suite.title,
            "problems": problems,
            "solvers": solvers,
            "published": suite.published,
        }

    def run(self, max_runs: int | None = None) -> None:
        """Drop the saved runs that are stale or to be redone, and do the missing ones."""
        cells = [cell for task in self.tasks for cell in task]
        for cell in cells:
            self._drop_stale(cell, is_redone=bool({cell.task.label, cell.contestant.label} & self.redo))
        self.store.save()
        for number, cell in enumerate(self._due()):
            if number == max_runs:
                self._say("Runs remain. Give the same command, without --redo, to go on.")
                return
            self._run(cell, f"[{cells.index(cell) + 1}/{len(cells)}]")
        self._say("No runs remain.")

    def _identify(self, task: Task) -> tuple[Task, str]:
        """The task with its size, and a digest of its numbers."""
        try:
            problem = task.problem(self.pose)
        except InputError as error:
            raise InputError(f"Problem '{task.label}': {error}") from None
        digest = fingerprint(problem, Communicator())
        return replace(task, size=task.size or len(problem.scenario_names)), digest[:12]

    def _check(self, entry: Contestant) -> tuple[Contestant, dict[str, Any]]:
        backend = entry.backend()
        if getattr(backend.read_options(entry.options), "checkpoint", None):
            raise InputError(f"Solver '{entry.label}': a timed run must start afresh. Leave out checkpoint.")
        if entry.ranks > 1 and not backend.uses_mpi:
            raise InputError(f"Solver '{entry.label}': {backend.name} does not use MPI. Leave out ranks.")
        if isinstance(entry.solver, str) and ":" not in entry.solver:
            entry = replace(entry, solver=backend)  # a fresh process lacks the backends registered here
        options = json.dumps(
            entry.options | ({"out": True} if entry.out else {}), sort_keys=True, default=str
        )
        cores = {"ranks": entry.ranks, "workers": entry.workers}
        return entry, {"backend": backend.name, "options": options, **cores}

    def _drop_stale(self, cell: _Cell, is_redone: bool) -> None:
        """Drop rows that measured nothing, and rows stopped by a limit that has since been raised."""
        rows = self.store.of(**cell.key)
        is_unsettled = rows["verdict"].isin(["skipped", "not_installed", "memory_limit", *_OUT_OF_TIME])
        stale = (is_unsettled & ~self._hits_limit(rows)) | is_redone
        for name, value in cell.conditions.items():
            if other_values := set(rows.loc[~stale, name]) - {value}:
                saved = other_values.pop()
                raise InputError(
                    f"The saved runs of '{cell.contestant.label}' on {cell.task.title} have {name} {saved}, not "
                    f"{value}. Replace them with --redo '{cell.contestant.label}', or choose another --out."
                )
        if stale.any():
            self.store.drop(rows[stale])

    def _due(self) -> Iterator[_Cell]:
        """The runs to do. Solvers take turns within a task, so that a slow period affects all of them."""
        for cells in self.tasks:
            for _ in range(self.rules.repeats):
                for cell in cells:
                    rows = self.store.of(**cell.key)
                    if rows.empty and (reason := self._reason_to_skip(cell)):
                        self.store.add({**self._row(cell), "status": "skipped", "message": reason})
                    elif len(rows) < self.rules.repeats and all(
                        rows["verdict"].isin(_WORTH_REPEATING) & (rows["seconds"] < self.rules.repeat_below)
                    ):
                        yield cell

    def _reason_to_skip(self, cell: _Cell) -> str | None:
        rows = self.store.of(problem=cell.task.label, solver=cell.contestant.label)
        smaller = rows.loc[self._hits_limit(rows) & (rows["size"] < cell.task.size), "size"]
        if self.rules.skip_after_limit and len(smaller):
            return f"Not run, since it reached a limit at {smaller.min():,} {cell.task.axis}."
        return None

    def _hits_limit(self, rows: pd.DataFrame) -> pd.Series:
        """Which of these runs were stopped by a limit that is no lower than the present one."""
        is_slow = rows["verdict"].isin(_OUT_OF_TIME) & (rows["time_limit"] >= self.rules.time_limit)
        is_large = (rows["verdict"] == "memory_limit") & (rows["memory_limit_gb"] >= self.rules.memory_gb)
        return is_slow | is_large

    def _row(self, cell: _Cell) -> dict[str, Any]:
        return {
            **machine.describe(),
            **cell.key,
            **cell.conditions,
            "axis": cell.task.axis,
            "repeat": max(self.store.of(**cell.key)["repeat"], default=0) + 1,
            "time_limit": self.rules.time_limit,
            "memory_limit_gb": self.rules.memory_gb,
            "date": datetime.now(UTC).strftime("%Y-%m-%dT%H:%MZ"),
        }

    def _run(self, cell: _Cell, position: str) -> None:
        row = self._row(cell)
        heading = f"{position} {cell.task.title}: {cell.contestant.label}, run {row['repeat']}:"

        def tick(seconds: float | None) -> None:
            if self.progress and sys.stderr.isatty():
                state = "warming up" if seconds is None else f"{seconds:.0f} s"
                print(f"\r\x1b[K{heading} {state}", end="", file=sys.stderr, flush=True)

        save = self.save if cell.contestant.out else None
        job = Job(self.pose, cell.task, cell.contestant, self.rules.gap, self.rules.time_limit, save)
        report = supervise(job, self.rules, tick)
        if report["status"] == "interrupted":
            raise KeyboardInterrupt
        plan, history, log = (report.pop(name, None) for name in ("plan", "history", "log"))
        row.update(report, message=" ".join(report.get("message", "").split())[:300])
        if plan is not None:
            row["plan"] = hashlib.sha256(plan.tobytes()).hexdigest()[:12]
            same = self.store.of(data=row["data"], plan=row["plan"], version=row["version"])
            known = same[_SCORES].to_dict("records")
            row.update(known[0] if known else score(cell.task.problem(self.pose), plan))
        saved = self.store.add(row, history)
        if log and saved.verdict == "crashed":
            with data.staged_file(self.store.folder / "last-crash.log") as staged:
                staged.write_text(f"{heading}\n{log}", "utf-8")
        verdict = outcome(saved.verdict, saved.seconds, saved.gap, " s")
        self._say(f"{heading} {verdict}  {saved.reason}".strip())

    def _say(self, line: str) -> None:
        if self.progress:
            erase_line = "\r\x1b[K" if sys.stderr.isatty() else ""
            print(erase_line + line, file=sys.stderr, flush=True)
