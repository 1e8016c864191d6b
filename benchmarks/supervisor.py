"""Starts the worker process of one timed run, and enforces the limits on cores, time and memory."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle
import psutil

from epistock.benchmarks.machine import mpiexec
from epistock.benchmarks.suite import Rules
from epistock.benchmarks.worker import JOB, REPORT, STARTED, Job
from epistock.model.errors import InputError
from epistock.solvers.parallel.communicator import SWITCH

_POLL = 0.05
_POLLS_PER_SCAN = 10
"""Scanning for new child processes is slow, so it is not done at every poll."""
_TIME_TO_EXIT = 10.0
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def supervise(job: Job, rules: Rules, tick: Callable[[float | None], None]) -> dict[str, Any]:
    """The worker's report, or one that says why there is none. `tick` is called with the elapsed seconds."""
    entry = job.contestant
    launcher = [mpiexec() or "", "-n", str(entry.ranks)] if entry.ranks > 1 else []
    if launcher and not launcher[0]:
        return {"status": "not_installed", "message": "Ranks need MPI: pip install 'epistock[mpi]'."}
    environment = {
        **os.environ,
        **dict.fromkeys(_THREAD_LIMITS, str(entry.workers)),
        "PYTHONPATH": os.pathsep.join(path or "." for path in sys.path),
        SWITCH: "on" if launcher else "off",
    }
    with tempfile.TemporaryDirectory(prefix="epistock-bench-") as name:
        folder = Path(name)
        (folder / JOB).write_bytes(_pickled(job))
        command = [*launcher, sys.executable, "-P", "-m", "epistock.benchmarks.worker", name]
        start = time.perf_counter()
        with (folder / "log").open("wb") as log:
            process = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)
        tree = {process}
        try:
            with suppress(AttributeError, psutil.Error):  # macOS cannot pin a process
                process.cpu_affinity(process.cpu_affinity()[: entry.ranks * entry.workers])
            usage = _watch(process, tree, folder, rules, tick)
        finally:
            _kill_tree(process, tree)
        usage["process_seconds"] = time.perf_counter() - start
        output = (folder / "log").read_text("utf-8", "replace")
        if (folder / REPORT).exists() and "status" not in usage:
            report = pickle.loads((folder / REPORT).read_bytes())
            memory = max(usage["memory_gb"], report.get("memory_gb", 0))
            return {**usage, **report, "memory_gb": memory, "log": output}
    last_line = next(iter(output.strip().splitlines()[-1:]), "")
    message = f"The process ended with status {process.returncode}. {last_line}".strip()
    return {"status": "crashed", "message": message, **usage, "log": output}


def _pickled(job: Job) -> bytes:
    try:
        return bytes(cloudpickle.dumps(job))  # unlike pickle, it carries functions typed into a notebook
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"Cannot send '{job.contestant.label}' and '{job.task.label}' to a fresh process: {error}. "
            "Put your backend or model in a file, and name that."
        ) from None


def _watch(
    process: Any, tree: set[Any], folder: Path, rules: Rules, tick: Callable[[float | None], None]
) -> dict[str, Any]:
    """Wait until the worker ends or breaks a limit."""
    usage: dict[str, Any] = {"memory_gb": 0.0}
    launched = time.perf_counter()
    started = None
    polls = 0
    while process.poll() is None:
        now = time.perf_counter()
        polls = polls + 1
        if polls % _POLLS_PER_SCAN == 0:
            tree.update(_descendants(process))
            tick(None if started is None else now - started)
        if started is None and (folder / STARTED).exists():
            started = now
            usage["memory_gb"] = 0.0
        if (folder / REPORT).exists():
            tree.update(_descendants(process))
            with suppress(psutil.TimeoutExpired):
                process.wait(_TIME_TO_EXIT)
            break
        usage["memory_gb"] = max(usage["memory_gb"], sum(map(_resident, tree)) / 1e9)
        if started is not None:
            usage["seconds"] = now - started
        if usage["memory_gb"] > rules.memory_gb:
            return {**usage, "status": "memory_limit", "message": f"Killed above {rules.memory_gb:g} GB."}
        if started is None and now - launched > rules.setup_limit:
            return {
                **usage,
                "status": "killed",
                "message": f"Still warming up after {rules.setup_limit:g} s.",
            }
        if started is not None and now - started > rules.kill_after:
            return {**usage, "status": "killed", "message": f"No answer after {rules.kill_after:g} s."}
        time.sleep(_POLL)
    return usage


def _resident(process: Any) -> int:
    with suppress(psutil.Error):
        return int(process.memory_info().rss)
    return 0


def _descendants(process: Any) -> list[Any]:
    with suppress(psutil.Error):
        return list(process.children(recursive=True))
    return []


def _kill_tree(process: Any, tree: set[Any]) -> None:
    """Kill the worker and its descendants one by one, since MPI ranks are not in their launcher's group."""
    for member in tree.union(_descendants(process)):
        with suppress(psutil.Error):
            member.kill()
    process.wait()
