"""One `solve` for every backend, and `evaluate` for a given plan."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError, check_count, check_number
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers import registry
from epistock.solvers.backend import Backend, Candidate, Step
from epistock.solvers.core.driver import Search
from epistock.solvers.core.evaluation import price
from epistock.solvers.core.outcome import result_fields
from epistock.solvers.core.progress import showing_progress
from epistock.solvers.core.run import Run, usable_cores
from epistock.solvers.parallel.communicator import together, world
from epistock.solvers.result import Result


@together()
def solve(
    problem: Problem,
    solver: str | Backend = "auto",
    *,
    gap: float = 1e-6,
    time_limit: float | None = None,
    workers: int | None = None,
    options: Mapping[str, Any] | None = None,
    fair: bool = True,
    progress: bool = True,
    watch: Callable[[dict[str, Any], Step], object] | None = None,
) -> Result:
    """Solve `problem` to a certified relative `gap`. Under MPI every rank calls this, and gets the result."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"options must be a dict, such as {{'max_iterations': 10}}, not {options!r}.")
    if watch is not None and not callable(watch):
        raise InputError("watch must be a function that takes a row of the history and a step.")
    for name, switch in (("fair", fair), ("progress", progress)):
        if switch not in (True, False):
            raise InputError(f"{name} must be True or False, not {switch!r}.")
    everyone = world()
    if workers is None:
        workers = usable_cores() if everyone.size == 1 else 1
    run = Run(
        gap=check_number("gap", gap, 0),
        time_limit=math.inf if time_limit in (None, math.inf) else check_number("time_limit", time_limit, 0),
        workers=check_count("workers", workers),
        is_watched=watch is not None,
    )
    backend = None if solver == "auto" else registry.find(solver)
    if backend:
        run.options = backend.read_options(options or {})
    history: list[dict[str, float]] = []
    with run.active(), ExitStack() as stack:
        if progress and everyone.rank == 0:
            stack.enter_context(showing_progress(run, history))
        with run.timing("build"):
            problem.prepare(
                _until_interrupted(everyone.share(len(problem.scenario_names)), run), everyone.gather
            )
            # A scenario that cannot happen must not constrain the plan, however extreme its data.
            likely = np.flatnonzero(problem.probability > 0)
            comm = everyone.leading(len(likely) if backend is None or backend.uses_mpi else 1)
        result = None
        if comm is not None:
            run.comm = comm
            with run.timing("build"):
                mine = likely[comm.share(len(likely))]
                local = problem if len(mine) == len(problem.probability) else problem.select(mine)
                features = frozenset().union(*comm.gather(local.features))
            if backend is None:
                backend = registry.choose(local, features, comm.size)
                try:
                    run.options = backend.read_options(options or {})
                except InputError as error:
                    raise InputError(
                        f"{error} This solver was chosen by auto: name the one you mean."
                    ) from None
            backend.check(features, registry.backends().values())
            if not backend.uses_mpi and comm.size > 1:  # `auto` found nothing that shares the work
                comm, local = comm.leading(1), problem.select(likely)
        if comm is not None and backend is not None:
            run.comm = comm
            search = Search(local, run, history)
            with run.timing("solve"):
                search.follow(backend.run(local, run), watch)
            limit = time_limit if math.isfinite(run.time_limit) else None
            settings = {"gap": gap, "time_limit": limit, "workers": workers, "fair": fair}
            chosen = {**settings, "options": _given(run.options)}
            result = result_fields(problem, search, backend.name, chosen, fair=fair)
        # The problem stays out of the broadcast: every rank has it, and a user's function may not pickle.
        # So does the recourse, which is large, if every rank took part and so has it too.
        kept = {}
        if result and run.comm.size == everyone.size and "_recourse" in result:
            kept["_recourse"] = result.pop("_recourse")
        fields = everyone.broadcast(result)
    assert fields is not None
    return Result(problem=problem, **fields, **kept)


def evaluate(problem: Problem, plan: Array, **settings: Any) -> Result:
    """The cost and the cheapest deliveries of `plan`. The bound and gap are about this plan's cost."""

    def steps(local: Problem, run: Run) -> Iterator[Step]:
        exact = _within_bounds(local, plan) if Feature.GENERAL in local.features else plan
        exact = run.comm.broadcast(exact)
        priced = price(local, exact, run)
        stop = next(filter(None, run.comm.gather(priced.stop)), None)
        candidate = None if stop else Candidate(exact, recourse=priced.recourse, is_priced=True)
        yield Step(candidate, run.comm.sum(priced.bound), stop=stop)

    return solve(problem, Backend("evaluate", steps, handles=frozenset(Feature), uses_mpi=True), **settings)


def _until_interrupted(scenarios: Array, run: Run) -> Iterator[int]:
    """While models are still being built there is no plan to return, so Ctrl-C breaks off."""
    for scenario in scenarios.tolist():
        if run.interrupted:
            raise KeyboardInterrupt
        yield scenario


def _within_bounds(problem: Problem, plan: Array) -> Array:
    """`plan` without its rounding errors. One that misses a bound by more is refused."""
    form = problem.form
    lower, upper = form.plan_bounds
    allowed = np.clip(np.where(form.integer[: form.plan_size], np.round(plan), plan), lower, upper)
    for at in np.flatnonzero(~np.isclose(plan, allowed, rtol=1e-6, atol=1e-6)):
        raise InputError(
            f"The plan sets {form.column_names[at]} to {plan[at]:g}. "
            f"It must be {'a whole number ' * bool(form.integer[at])}from {lower[at]:g} to {upper[at]:g}."
        )
    return allowed


def _given(options: Any) -> dict[str, Any]:
    return {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}
