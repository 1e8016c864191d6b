"""One `solve` for every backend, and `evaluate` for a given plan."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import fields
from functools import partial
from importlib import import_module
from itertools import takewhile
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import CannotSolveError, InputError, SolverError, check_count, check_number
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers import registry
from epistock.solvers.backend import Backend, Candidate, Step
from epistock.solvers.core.certificate import Certified, certify
from epistock.solvers.core.deadline import DeadlineError
from epistock.solvers.core.driver import Search, Watch, abandonable
from epistock.solvers.core.outcome import result_fields
from epistock.solvers.core.progress import showing_progress
from epistock.solvers.core.run import Run, checked_time_limit, usable_cores
from epistock.solvers.core.warm_start import WarmStart
from epistock.solvers.parallel.communicator import Communicator, together, world
from epistock.solvers.pricing import reach
from epistock.solvers.result import EVALUATE, Result

PLAN_ROUNDING = 1e-6
"""A given plan may miss a bound or a whole number by this much, as after it was written to a file."""
_REPAIR = 10 * PLAN_ROUNDING
"""The certificate may move a given plan this far to meet its rows. Beyond that it is another plan."""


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
    watch: Watch | None = None,
    on_plan: Callable[[Result], object] | None = None,
    spent: float = 0.0,
    warm_start: WarmStart | None = None,
    is_diagnosed: bool = True,
) -> Result:
    """Solve `problem` to a certified relative `gap`. Under MPI every rank calls this, and gets the result.

    `spent` is the seconds that reading and drawing the problem took. They count as building it.
    If `is_diagnosed`, the result says how near a plan can come to expected rows that none meets.
    """
    if not isinstance(options, Mapping | None):
        raise InputError(f"options must be a dict, such as {{'max_iterations': 10}}, not {options!r}.")
    for name, function, takes in (
        ("watch", watch, "a row of the history and a step"),
        ("on_plan", on_plan, "a result"),
    ):
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function that takes {takes}.")
    for name, switch in (("fair", fair), ("progress", progress)):
        if switch not in (True, False):
            raise InputError(f"{name} must be True or False, not {switch!r}.")
    everyone = world()
    if workers is None:
        workers = usable_cores() if everyone.size == 1 else 1
    time_limit = None if time_limit == math.inf else time_limit
    run = Run(
        gap=check_number("gap", gap, 0),
        time_limit=checked_time_limit(time_limit),
        workers=check_count("workers", workers),
        is_watched=watch is not None,
        seconds={"build": spent},
        started=time.perf_counter() - spent,
        warm_start=warm_start,
    )
    backend = None if solver == "auto" else registry.find(solver)
    if backend:
        run.options = backend.read_options(options or {})
    search = Search(problem, run)
    tried = list[str]()

    def outcome() -> dict[str, Any]:
        chosen = {field.name: getattr(run.options, field.name) for field in fields(run.options)}
        settings = {"gap": gap, "time_limit": time_limit, "workers": workers, "fair": fair, "options": chosen}
        name = tried[-1] if tried else backend.name if backend else "auto"
        return {
            "solver": name,
            "solvers_tried": tuple(tried),
            "settings": settings,
            **result_fields(problem, search),
        }

    is_shown = progress and everyone.rank == 0
    with run.active(), showing_progress(run, search.history) if is_shown else nullcontext():
        try:
            with run.timing("build"):
                candidates = _prepare(search, backend, everyone)
        except DeadlineError:
            if run.interrupted:  # there is no plan to return yet
                raise KeyboardInterrupt from None
            search.status = "time_limit"
            candidates = []
        for number, candidate in enumerate(candidates):
            if backend is None:
                run.options = _options_for_auto(candidate, options or {}, is_first=not number)
            tried.append(candidate.name)
            _follow(search, candidate, watch, may_fail=candidate is not candidates[-1])
            if search.status != "residual_test":
                break
        if search.best and any(run.comm.gather(on_plan is not None)):
            early = Result(problem=problem, **outcome())
            if on_plan:
                on_plan(early)
        if fair and candidates:
            search.make_fair()
        found = outcome()
        # The problem is not sent: every rank has it, and a user's function may not pickle.
        if any(everyone.gather(not candidates)):
            found = everyone.broadcast(found)
    found["_was_interrupted"] |= run.interrupted
    if (
        found["status"] == "infeasible"
        and is_diagnosed
        and found["solver"] != EVALUATE
        and problem.form.expected
    ):

        def solve_aside(other: Problem) -> Result:
            left = run.must_stop.remaining
            return solve(
                other,
                gap=reach.GAP,
                time_limit=max(left, 0),
                workers=workers,
                fair=False,
                progress=False,
                is_diagnosed=False,
            )

        found["_diagnosis"] = reach.diagnosis(problem, solve_aside)
    return Result(problem=problem, **found)


def evaluate(problem: Problem, plan: Array, **settings: Any) -> Result:
    """The cost and the cheapest deliveries of `plan`. The bound and gap are about this plan's cost."""

    def steps(local: Problem, run: Run) -> Iterator[Step]:
        if {Feature.EXPECTED_ROWS, Feature.INTEGER_RECOURSE} <= local.features:
            raise CannotSolveError(
                f"A plan cannot be evaluated with both {Feature.EXPECTED_ROWS} and an {Feature.INTEGER_RECOURSE}. "
                "Fix the plan in customize, and solve with highs."
            )
        found = certify(local, Candidate(_within_bounds(local, plan)), run)
        if not isinstance(found, Certified):
            yield Step(stop=found)
        elif np.allclose(found.plan, plan, rtol=_REPAIR, atol=_REPAIR):
            yield Step(found, found.bound)
        else:  # the certificate had to change more than rounding errors
            yield Step(stop="infeasible")

    backend = Backend(EVALUATE, steps, handles=frozenset(Feature), uses_mpi=True)
    return solve(problem.admitting(plan), backend, **settings)


def _prepare(search: Search, backend: Backend | None, everyone: Communicator) -> list[Backend]:
    """Give `search` this rank's scenarios, compiled. Returns the backends to try, or none if this rank is idle."""
    problem = search.problem
    run = search.run

    def is_late() -> bool:
        return run.interrupted or run.must_return() is not None

    def build(part: Problem, scenarios: Array, comm: Communicator) -> None:
        def gather(value: Any) -> list[Any]:
            values, late = zip(*comm.gather((value, is_late())), strict=True)
            if any(late):
                raise DeadlineError("time_limit")
            return list(values)

        part.prepare(takewhile(lambda _: not is_late(), scenarios.tolist()), gather)

    def share(comm: Communicator | None) -> frozenset[Feature]:
        if comm is None:
            return frozenset()
        mine = likely[comm.share(len(likely))]
        run.comm = comm
        search.problem = local = problem if len(mine) == len(problem.probability) else problem.select(mine)
        build(local, np.arange(len(mine)), comm)
        form = local.form if comm.size > 1 else run.must_return.wait_for(lambda: local.form)
        run.maximise = form.maximise
        return frozenset().union(*comm.gather(local.features))

    left = min(run.must_return.remaining, run.overtime)
    import_module("pyomo.environ")
    run.must_return.postpone(left)  # loading a library must not use up all the time
    build(problem, everyone.share(len(problem.scenario_names)), everyone)
    # A scenario that cannot happen must not constrain the plan, however extreme its data.
    likely = np.flatnonzero(problem.probability > 0)
    features = share(comm := everyone.leading(len(likely) if backend is None or backend.uses_mpi else 1))
    if comm is None:
        return []
    if backend:
        registry.check(backend, search.problem, features, comm)
        return [backend]
    candidates = registry.choose(search.problem, features, comm)
    if comm.size > 1 and not candidates[0].uses_mpi:
        share(comm := comm.leading(1))
    return candidates if comm else []


def _follow(search: Search, backend: Backend, watch: Watch | None, may_fail: bool) -> None:
    run = search.run
    start = partial(backend.run, search.problem, run)
    # Users' own backends stay in their thread, and MPI ranks must not leave each other waiting.
    is_abandonable = backend in registry.BUILT_IN and run.comm.size == 1
    try:
        with run.timing("solve"):
            search.follow(abandonable(start, run) if is_abandonable else start(), watch)
    except (SolverError, ArithmeticError, np.linalg.LinAlgError):
        if not may_fail:
            raise


def _options_for_auto(backend: Backend, given: Mapping[str, Any], is_first: bool) -> Any:
    if not is_first:
        given = {key: value for key, value in given.items() if key.replace("-", "_") == "max_iterations"}
    try:
        return backend.read_options(given)
    except InputError as error:
        raise InputError(f"{error} This solver was chosen by auto: name the one you mean.") from None


def _within_bounds(problem: Problem, plan: Array) -> Array:
    """`plan` without its rounding errors. One that misses a bound by more is refused."""
    form = problem.form
    lower, upper = form.plan_bounds
    allowed = np.clip(np.where(form.integer[: form.plan_size], np.round(plan), plan), lower, upper)
    is_allowed = np.isclose(plan, allowed, rtol=PLAN_ROUNDING, atol=PLAN_ROUNDING)
    if not is_allowed.all():
        at = is_allowed.argmin()
        kind = "a whole number " if form.integer[at] else ""
        raise InputError(
            f"The plan sets {form.column_names[at]} to {plan[at]:g}. "
            f"It must be {kind}from {lower[at]:g} to {upper[at]:g}."
        )
    return allowed
