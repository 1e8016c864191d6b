"""Reading a case and drawing its scenarios within a run's time limit."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from importlib import import_module
from typing import Any, NoReturn

import numpy as np

from epistock import cases
from epistock.model import interrupts
from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.two_stage.mpisppy_import import import_mpisppy
from epistock.model.two_stage.problem import Problem
from epistock.solvers.core.deadline import DeadlineError
from epistock.solvers.core.run import Run, checked_time_limit
from epistock.solvers.parallel.communicator import world

_MOST_MODELS_A_SECOND = 50_000
"""Far more Pyomo models than one process can build, and far fewer than it can name."""


class Unposed(Problem):
    """Stands in a result for a problem that was still being read or drawn at the time limit."""

    def __init__(self, case: cases.Case) -> None:
        self.name = str(getattr(case, "name", case))
        self.recipe = {"source": self.name, "arguments": {}, "not_stored": ["case"]}

    @property
    def scenario_names(self) -> tuple[str, ...]:
        return ()

    @property
    def probability(self) -> Array:
        return np.zeros(0)

    @property
    def details(self) -> list[str]:
        return ["stopped while its scenarios were read or drawn"]

    def prepare(self, share: Iterable[int], gather: Callable[[Any], list[Any]]) -> NoReturn:
        raise DeadlineError("time_limit")

    def select(self, indices: Array) -> "Unposed":
        return self

    def scenario_model(self, scenario: int = 0) -> NoReturn:
        self._compile()

    def _compile(self) -> NoReturn:
        raise InputError(f"The time limit came before '{self.name}' was read and drawn. Raise the limit.")


def pose(case: cases.Case, model: Mapping[str, Any], time_limit: float | None) -> tuple[Problem, float]:
    """The problem, or `Unposed` if time ran out, and the seconds that count towards the limit. It is collective."""
    everyone = world()
    is_python = cases.is_python_model(case)
    limit = checked_time_limit(time_limit)
    if is_python:
        _check_count(model, Run(time_limit=limit).must_return.remaining * everyone.size)
        import_mpisppy(alone=everyone.size == 1)  # a part of starting Python, which is not counted
    loading = time.perf_counter()
    import_module("pyomo.environ")
    loading = time.perf_counter() - loading
    # Loading a library counts, but must not use up the overtime too.
    run = Run(time_limit=limit, started=time.perf_counter() - min(loading, limit))
    with interrupts.breaking_off():
        # A user's code stays in its own thread. Its models are built later, with an eye on the clock.
        if is_python or math.isinf(limit) or isinstance(case, Problem):
            problem = cases.problem(case, **model)
        else:
            try:
                problem = run.must_return.wait_for(lambda: cases.problem(case, **model))
            except DeadlineError:
                problem = Unposed(case)
    if any(everyone.gather(isinstance(problem, Unposed))):
        problem = Unposed(case)
    return problem, run.elapsed


def _check_count(model: Mapping[str, Any], seconds: float) -> None:
    """Refuse more scenarios of a Python model than could be built. Merely to list them could pass the limit."""
    settings = model.get("model_settings")
    counts = [model.get("scenarios")]
    if isinstance(settings, Mapping):
        counts += [settings.get("num_scens"), settings.get("num-scens")]
    for count in counts:
        is_whole = isinstance(count, int | np.integer | str) and str(count).isdecimal()
        if is_whole and int(str(count)) > _MOST_MODELS_A_SECOND * seconds:
            raise InputError(
                f"The models of {int(str(count)):,} scenarios cannot be built within the time limit. "
                "Ask for fewer scenarios, or raise the limit."
            )
