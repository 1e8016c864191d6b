"""Certified plans for stocking and distributing medical supplies in an epidemic.

result = epistock.solve(epistock.load("wuhan"), scenarios=200)
result.storage, result.costs, result.gap
"""

import importlib
from typing import TYPE_CHECKING, Any

# Names are imported on first use, so that `import epistock` and `epistock --help` load nothing heavy.
if TYPE_CHECKING:
    from epistock.api import evaluate, export, solve
    from epistock.benchmarking import bench
    from epistock.cases import load, problem
    from epistock.model.errors import CannotSolveError, InputError, NotInstalledError, SolverError
    from epistock.model.instance import Instance
    from epistock.model.penalty import Penalty
    from epistock.model.problem import Feature, Problem
    from epistock.model.scenarios import Scenarios
    from epistock.output import save
    from epistock.record import rerun
    from epistock.reproduce.paper import reproduce_paper
    from epistock.solvers.backend import Backend, Candidate, Options, Step
    from epistock.solvers.catalog import backends, register
    from epistock.solvers.phm.svi import SVI
    from epistock.solvers.result import Result
    from epistock.studies.equilibrium import equilibrium
    from epistock.studies.fairness import fairness
    from epistock.studies.sampling import sampling_error
    from epistock.studies.shadow_prices import shadow_prices
    from epistock.studies.study import Study
    from epistock.studies.sweep import sweep
    from epistock.studies.value import value

__version__ = "0.1.0"

_HOMES = {
    "api": ("evaluate", "export", "solve"),
    "benchmarking": ("bench",),
    "cases": ("load", "problem"),
    "model.errors": ("CannotSolveError", "InputError", "NotInstalledError", "SolverError"),
    "model.instance": ("Instance",),
    "model.penalty": ("Penalty",),
    "model.problem": ("Feature", "Problem"),
    "model.scenarios": ("Scenarios",),
    "output": ("save",),
    "record": ("rerun",),
    "reproduce.paper": ("reproduce_paper",),
    "solvers.backend": ("Backend", "Candidate", "Options", "Step"),
    "solvers.catalog": ("backends", "register"),
    "solvers.phm.svi": ("SVI",),
    "solvers.result": ("Result",),
    "studies.equilibrium": ("equilibrium",),
    "studies.fairness": ("fairness",),
    "studies.sampling": ("sampling_error",),
    "studies.shadow_prices": ("shadow_prices",),
    "studies.study": ("Study",),
    "studies.sweep": ("sweep",),
    "studies.value": ("value",),
}

__all__ = [
    "SVI",
    "Backend",
    "Candidate",
    "CannotSolveError",
    "Feature",
    "InputError",
    "Instance",
    "NotInstalledError",
    "Options",
    "Penalty",
    "Problem",
    "Result",
    "Scenarios",
    "SolverError",
    "Step",
    "Study",
    "backends",
    "bench",
    "equilibrium",
    "evaluate",
    "export",
    "fairness",
    "load",
    "problem",
    "register",
    "reproduce_paper",
    "rerun",
    "sampling_error",
    "save",
    "shadow_prices",
    "solve",
    "sweep",
    "value",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"epistock.{module}"), name)
    if name in ("benchmarks", "data", "figures", "model", "solvers"):
        return importlib.import_module(f"epistock.{name}")
    raise AttributeError(f"module 'epistock' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
