"""The two sides of a run: a problem at one size, and a solver with its settings."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from epistock.benchmarks.generator import epidemic, with_hospitals
from epistock.data.python_models import run_file
from epistock.model.errors import InputError
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.problem import Problem
from epistock.solvers import registry
from epistock.solvers.backend import Backend

Pose = Callable[..., Problem]
"""`epistock.problem`, which the front door hands in so that a suite takes any case that `solve` takes."""
Save = Callable[[Any, Path], None]
"""`epistock.save`, which the front door hands in so that a suite can keep a run's result."""


@dataclass(frozen=True, eq=False)
class Task:
    """One problem at one size."""

    label: str
    axis: str
    """What the size counts: scenarios, hospitals, supplies or days."""
    size: int | None
    """None until the problem is posed, if its scenarios are given rather than counted."""
    settings: dict[str, Any]
    solvers: tuple[str, ...] = ()
    """The labels of the solvers that run it, if not all do."""

    @property
    def title(self) -> str:
        return f"{self.label}, {self.size:,} {self.axis}" if self.size else self.label

    def problem(self, pose: Pose) -> Problem:
        """The problem at this size. It has the same numbers in every process that asks."""
        settings = dict(self.settings)
        case = settings.pop("case")
        if isinstance(settings.get("customize"), str):
            settings["customize"] = _defined(settings["customize"], callable, "function")
        if case == "epidemic":
            sizes = {"hospitals", "supplies", "days", "scenarios", "seed", "warehouses"} & set(settings)
            case, settings["scenarios"] = epidemic(**{key: settings.pop(key) for key in sizes})
        elif "hospitals" in settings:
            own = pose(case)
            if not isinstance(own, MedicalProblem):
                raise InputError("only a medical case has hospitals. Leave that key out.")
            case = with_hospitals(own.instance, settings.pop("hospitals"))
        if "service_level" in settings:  # in place of the penalties
            given = pose(case).medical().instance if isinstance(case, str | Path) else case
            levels = given.replace(service_level=settings.pop("service_level"))
            case = levels.replace(penalties=given.penalties * (levels.service_level == 0))
        return pose(case, **settings)


@dataclass(frozen=True, eq=False)
class Contestant:
    """One row of the table."""

    label: str
    solver: str | Backend
    """A backend, its name, or FILE.py:NAME."""
    options: dict[str, Any]
    ranks: int
    workers: int
    out: bool = False
    """Whether the clock also covers what `--out` adds: fair deliveries, the tables and the report."""

    def backend(self) -> Backend:
        """The backend itself. Each process that asks runs the user's file anew."""
        if isinstance(self.solver, Backend) or ":" not in self.solver:
            if self.solver == "auto":
                raise InputError("A benchmark must say which solver ran, so name one in place of 'auto'.")
            return registry.find(self.solver)
        found: Backend = _defined(self.solver, lambda value: isinstance(value, Backend), "epistock.Backend")
        return found


def _defined(place: str, is_right: Callable[[Any], bool], kind: str) -> Any:
    """The object that FILE.py:NAME stands for."""
    file, _, name = place.rpartition(":")
    if not (file.endswith(".py") and Path(file).is_file()):
        raise InputError(f"There is no Python file {file}. Name your own code as FILE.py:NAME.")
    found = getattr(run_file(Path(file)), name, None)
    if not is_right(found):
        raise InputError(f"{file} has no {kind} called {name}. Define one.")
    return found
