"""Creating, loading and running a HiGHS object, within a deadline and a number of threads."""

import atexit
import math
import threading
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import highspy
import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.two_stage.program import Program
from epistock.solvers.core.deadline import Deadline, DeadlineError, Reason

Status: TypeAlias = highspy.HighsModelStatus

DEVEX: dict[str, Any] = {"simplex_dual_edge_weight_strategy": 1}
"""Devex pricing. Steepest edge saves few pivots on a network, and computes its weights anew at every warm start."""

SMALLEST_ENTRY = 1e-12
"""HiGHS drops matrix entries up to this size, and its option goes no lower."""

LARGEST_GAP = 1e15
"""It stands in for an infinite absolute gap, as a number that HiGHS still takes for finite."""

_LARGEST_BOUND = 1e19
"""HiGHS rejects a column that must reach 1e20. It gets a looser bound, and refinement mends the answer."""

_LONG_FROM = 20_000
"""An LP with fewer entries is over so soon that watching it for Ctrl-C would cost more than it saves."""

_PATIENCE_SECONDS = 0.2
"""How long after the deadline HiGHS may take to stop by itself."""


@dataclass(eq=False)
class Answer:
    """What HiGHS claims after one run, in its own units. Nothing here is verified."""

    status: Status
    point: Array | None = None
    duals: Array | None = None
    mip_bound: float = -math.inf
    stop: Reason | None = None


def new_highs(**options: Any) -> highspy.Highs:
    """A silent HiGHS with one thread, unless `options` say otherwise."""
    highs = highspy.Highs()
    thresholds = {"small_matrix_value": SMALLEST_ENTRY, "large_matrix_value": math.inf}
    set_options(highs, **{"output_flag": False, "threads": 1, **thresholds, **options})
    _match_scheduler(highs)
    return highs


def set_options(highs: highspy.Highs, **options: Any) -> None:
    """HiGHS would ignore an option that it does not know, so each one is checked."""
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise SolverError(f"HiGHS rejects the option {name}={value!r}.")


def load_linear_part(highs: highspy.Highs, program: Program, scale: float = 1.0) -> None:
    """Give HiGHS `program` without its convex terms, with the objective multiplied by `scale`."""
    matrix = program.matrix
    status = highs.passModel(
        *matrix.shape[::-1],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        scale * program.constant,
        scale * program.cost,
        np.minimum(program.lower, _LARGEST_BOUND),
        np.maximum(program.upper, -_LARGEST_BOUND),
        program.row_lower,
        program.row_upper,
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        program.integer.astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise SolverError(
            "HiGHS rejects the model: it has a number that is undefined, or a demand beyond 1e20."
        )


def run_highs(highs: highspy.Highs, deadline: Deadline | None, is_mip: bool = False) -> Answer:
    """Run until HiGHS ends or the deadline comes. After the deadline, `highs` must not be used again."""
    answer = Answer(Status.kInterrupt)
    if deadline and deadline():
        return replace(answer, stop=deadline())
    if deadline:  # the clock of HiGHS adds up all runs of one object
        highs.setOptionValue("time_limit", deadline.remaining + (0 if is_mip else highs.getRunTime()))
    if deadline and (is_mip or highs.getNumNz() >= _LONG_FROM):
        if not _run_watched(highs, deadline, answer):
            return replace(answer, stop=deadline())
    else:
        _match_scheduler(highs)
        highs.run()
    solution = highs.getSolution()
    status = highs.getModelStatus()
    is_cut_short = status in (Status.kInterrupt, Status.kTimeLimit)
    return Answer(
        status,
        np.array(solution.col_value) if solution.value_valid else None,
        np.array(solution.row_dual) if solution.dual_valid else None,
        highs.getInfo().mip_dual_bound if is_mip else -math.inf,
        (deadline() or "time_limit") if deadline and is_cut_short else None,
    )


def _run_watched(highs: highspy.Highs, deadline: Deadline, latest: Answer) -> bool:
    """Run in another thread, keeping the best integer point in `latest`. Returns whether the run ended.

    Presolve calls no callback and looks at the clock only now and then, so it may have to be abandoned.
    """
    ended = threading.Event()

    def note_point(event: Any) -> None:
        latest.point = np.array(event.data_out.mip_solution)
        latest.mip_bound = event.data_out.mip_dual_bound

    def run() -> None:
        try:
            highs.cbMipImprovingSolution.subscribe(note_point)
            # A callback in every simplex iteration would add a third to its time. The time limit stops it.
            for event in highs.cbIpmInterrupt, highs.cbMipInterrupt:
                event.subscribe(lambda e: e.interrupt(deadline() is not None))
            highs.run()
            highs.clearCallbacks()
        finally:
            ended.set()

    try:
        deadline.wait_for(run, _PATIENCE_SECONDS)
    except DeadlineError:
        return False
    finally:
        if not ended.is_set():
            highs.setOptionValue("time_limit", 0.0)
            atexit.register(ended.wait)  # HiGHS aborts the process if it returns while Python shuts down
    return True


def _match_scheduler(highs: highspy.Highs) -> None:
    """Each calling thread keeps the pool of its first run, and HiGHS refuses to run with one of another size."""
    if highs.getThreadSchedulerNumThreads() not in (0, highs.getOptionValue("threads")[1]):
        highs.resetThreadScheduler(True)
