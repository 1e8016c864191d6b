"""The inside of one timed run: a fresh process, or one rank of a fresh MPI job."""

import gc
import pickle
import sys
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from epistock.benchmarks.entries import Contestant, Pose, Save, Task
from epistock.model.errors import CannotSolveError, NotInstalledError, WrongBoundError
from epistock.model.medical.problem import MedicalProblem
from epistock.model.medical.scenarios import Scenarios
from epistock.model.two_stage.problem import Problem
from epistock.solvers.core.batching import expected_cost
from epistock.solvers.core.evaluation import network_obstacle
from epistock.solvers.core.run import Run
from epistock.solvers.parallel.communicator import world
from epistock.solvers.result import Result
from epistock.solvers.solve import solve

JOB, STARTED, REPORT = "job.pickle", "started", "report.pickle"
"""The files through which a worker and its supervisor talk."""

_WARM_UP_ITERATIONS = 3
_WARM_UP_GAP = 1e-6
"""Any gap will do: the warm-up only loads the kernels, and its result is thrown away."""


@dataclass(frozen=True)
class Job:
    """All that a worker is told."""

    pose: Pose
    task: Task
    contestant: Contestant
    gap: float
    time_limit: float
    save: Save | None = None


def main(folder: Path) -> None:
    """Do the job in `folder`, and leave a report there."""
    job = pickle.loads((folder / JOB).read_bytes())
    try:
        report = _measure(job, folder)
    except Exception as error:  # under MPI, `solve` raises on all ranks or ends the job
        traceback.print_exc()
        report = {"status": _status_of(error), "message": f"{type(error).__name__}: {error}"}
    if world().rank == 0:
        (folder / "partial").write_bytes(pickle.dumps(report))
        (folder / "partial").replace(folder / REPORT)


def _measure(job: Job, folder: Path) -> dict[str, Any]:
    entry = job.contestant
    comm = world()
    backend = entry.backend()
    problem = job.task.problem(job.pose)

    def run(problem: Problem, **limits: Any) -> Result:
        result = solve(
            problem, backend, gap=job.gap, workers=entry.workers, fair=entry.out, progress=False, **limits
        )
        if job.save:
            job.save(result, folder / "out")
        return result

    # This loads libraries and compiled kernels. Nothing that it builds or solves reaches the timed run.
    brief = {**entry.options, "max_iterations": _WARM_UP_ITERATIONS}
    message = ""
    try:
        tiny = _tiny(problem, job.pose, comm.size)
        _load_kernels(tiny)
        run(tiny, options=brief)
    except Exception as error:  # only the real problem counts for or against a solver
        message = f"The time may include start-up, since the warm-up failed: {error}"
    gc.collect()
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets the warm-up's peak of memory
    comm.gather(None)
    (folder / STARTED).touch()
    start = time.perf_counter()
    result = run(problem, options=entry.options, time_limit=job.time_limit)
    seconds = time.perf_counter() - start
    return {
        "status": result.status,
        "message": message,
        "seconds": seconds,
        **{f"{phase}_seconds": result.seconds[phase] for phase in ("build", "solve", "certificate")},
        "memory_gb": comm.sum(_peak_memory()) / 1e9,
        "iterations": len(result.history),
        "sense": result.sense,
        "objective": result.objective,
        "bound": result.lower_bound if result.sense == "min" else result.upper_bound,
        "gap": result.gap,
        "all_options": repr(result.settings["options"]),
        "plan": None if result.objective is None else result.first_stage.to_numpy(),
        "history": result.history[["iteration", "seconds", "gap"]],
    }


def _tiny(problem: Problem, pose: Pose, ranks: int) -> Problem:
    if not isinstance(problem, MedicalProblem):
        return pose("farmer")
    # Not the real scenarios, of which a backend could otherwise keep something.
    case = problem.instance
    patients = np.linspace(0.9, 1.1, max(2, ranks))[:, None, None] * case.patients
    return replace(problem, instance=replace(case), scenarios=Scenarios.of(case, patients))


def _load_kernels(tiny: Problem) -> None:
    """The certificate evaluates a large problem's plans on the compiled kernels, but not a tiny one's."""
    if network_obstacle(tiny) is None:
        with Run().active() as run:
            expected_cost(tiny, np.zeros(tiny.form.plan_size), tiny.second_stages, run, _WARM_UP_GAP)


def _status_of(error: Exception) -> str:
    statuses = {
        WrongBoundError: "wrong",
        CannotSolveError: "unsupported",
        NotInstalledError: "not_installed",
        MemoryError: "memory_limit",
    }
    return next((status for kind, status in statuses.items() if isinstance(error, kind)), "crashed")


def _peak_memory() -> int:
    """Bytes by Linux's own count, which misses no spike. Elsewhere the supervisor's samples must do."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return 0


if __name__ == "__main__":
    main(Path(sys.argv[1]))
