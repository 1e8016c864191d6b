"""The contract between a backend and the rest: what it declares, and what it reports."""

import importlib.util
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from epistock.model.arrays import Array
from epistock.model.errors import CannotSolveError, NotInstalledError
from epistock.model.two_stage.problem import Feature
from epistock.solvers.core.run import Run
from epistock.solvers.options import Options as Options, option as option, read_options

Stop = Literal["time_limit", "iteration_limit", "interrupted", "residual_test", "infeasible", "unbounded"]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A proposed solution. The certificate recomputes its cost, and finds the recourse if that is left out."""

    plan: Array
    """The first stage. For the medical model, hospital x supply (flattened or not)."""
    cost: float = math.inf
    """The backend's own figure for the expected cost, if it has one. It decides when to certify."""
    recourse: Any = None
    """The second stage in this process's scenarios: scenario x column of the matrix form, or deliveries."""
    is_priced: bool = False
    """Whether the recourse is already the cheapest one for the plan."""


@dataclass(frozen=True, eq=False)
class Step:
    """What a backend reports after each iteration. Costs and bounds are those of the minimisation."""

    candidate: Candidate | None = None
    lower_bound: float = -math.inf
    """A bound that the method has proved. Never an estimate."""
    residuals: Mapping[str, float] = field(default_factory=dict)
    """The method's own measures of progress, which become columns of the history."""
    state: Mapping[str, Any] = field(default_factory=dict)
    """Iterates, cuts or multipliers, for whoever watches the run."""
    stop: Stop | None = None
    """Set if the method cannot or will not go on."""
    multipliers: Array | None = None
    """Those of the problem's expected rows, if the method has them."""


@dataclass(frozen=True)
class ImportedLate:
    """The function `solve` of a module that is imported on first use, so that listing the backends is quick."""

    module: str

    def __call__(self, problem: Any, run: Run) -> Any:
        return importlib.import_module(self.module).solve(problem, run)


@dataclass(frozen=True)
class Backend:
    """A solution method.

    `run(problem, run)` is a generator of steps. It need not test the gap or any limit: the driver does,
    and stops asking. Inside a long step it should poll `run.must_stop()`. It never sees a scenario of
    probability zero, and never a problem with a feature that is not in `handles`.
    """

    name: str
    run: Callable[[Any, Run], Iterable[Step]]
    summary: str = ""
    handles: frozenset[Feature] = frozenset()
    options: type[Options] = Options
    requires: Mapping[str, str] = field(default_factory=dict)
    """Optional modules that it needs, each with the way to install it."""
    uses_mpi: bool = False
    """If true, each MPI rank runs it on a share of the scenarios, and `run.comm` joins them."""
    may_handle: frozenset[Feature] = frozenset()
    """The features that it takes in some problems only. `obstacle` tells which."""
    obstacle: Callable[[Any], str | None] | None = None
    """Given a problem, the reason to refuse it, or None."""

    @property
    def is_installed(self) -> bool:
        """Whether everything that it requires is there."""
        return all(importlib.util.find_spec(module) for module in self.requires)

    def check(self, features: frozenset[Feature], alternatives: Iterable["Backend"] = ()) -> None:
        """Raise unless this backend is installed and handles these features. The `alternatives` do."""
        if lacking := features - self.handles - self.may_handle:
            advice = " If it can, say so in its `handles`." if not self.handles else ""
            raise self.refusal(f"does not handle {' or '.join(sorted(lacking))}.{advice}", alternatives)
        for module, advice in self.requires.items():
            if importlib.util.find_spec(module) is None:
                raise NotInstalledError(
                    f"The solver '{self.name}' needs {module}, which is missing. {advice}"
                )

    def refusal(self, reason: str, able: Iterable["Backend"]) -> CannotSolveError:
        """The error that says why this backend refuses a problem, and which ones are `able` to solve it."""
        names = ", ".join(other.name for other in able)
        advice = f" Choose one that does: {names}." if names else ""
        return CannotSolveError(f"The solver '{self.name}' {reason}{advice}")

    def read_options(self, given: Mapping[str, Any]) -> Options:
        """This backend's options, from values or from their text on the command line."""
        return read_options(self.options, given, self.name)
