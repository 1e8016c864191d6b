"""The contract between a backend and the rest: what it declares, and what it reports."""

import dataclasses
import importlib.util
import math
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from epistock.model.arrays import Array
from epistock.model.errors import CannotSolveError, InputError, NotInstalledError, unknown
from epistock.model.medical.deliveries import Deliveries
from epistock.model.two_stage.problem import Feature

if TYPE_CHECKING:
    from epistock.solvers.core.run import Run

Stop = Literal["time_limit", "iteration_limit", "interrupted", "residual_test", "infeasible", "unbounded"]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A proposed solution. The certificate recomputes its cost, and finds the recourse if that is left out."""

    plan: Array
    """The first stage. For the medical model, hospital x supply (flattened or not)."""
    cost: float = math.inf
    """The backend's own figure for the expected cost, if it has one. It decides when to certify."""
    recourse: Array | Deliveries | None = None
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


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that every backend has. A backend adds its own in a subclass, made with `option`."""

    max_iterations: int | None = field(
        default=None, metadata={"help": "stop after this many iterations", "low": 1}
    )


def option(default: Any, help: str, low: float = 0, high: float = math.inf) -> Any:
    """A field of an `Options` subclass. A number must lie between `low` and `high`."""
    return field(default=default, metadata={"help": help, "low": low, "high": high})


@dataclass(frozen=True)
class Backend:
    """A solution method.

    `run(problem, run)` is a generator of steps. It need not test the gap or any limit: the driver does,
    and stops asking. Inside a long step it should poll `run.must_stop()`. It never sees a scenario of
    probability zero, and never a problem with a feature that is not in `handles`.
    """

    name: str
    run: Callable[[Any, "Run"], Iterable[Step]]
    summary: str = ""
    handles: frozenset[Feature] = frozenset()
    options: type[Options] = Options
    requires: Mapping[str, str] = field(default_factory=dict)
    """Optional modules that it needs, each with the way to install it."""
    uses_mpi: bool = False
    """If true, each MPI rank runs it on a share of the scenarios, and `run.comm` joins them."""

    @property
    def is_installed(self) -> bool:
        """Whether everything that it requires is there."""
        return all(importlib.util.find_spec(module) for module in self.requires)

    def check(self, features: frozenset[Feature], alternatives: Iterable["Backend"] = ()) -> None:
        """Raise unless this backend is installed and handles these features."""
        if lacking := features - self.handles:
            able = ", ".join(other.name for other in alternatives if features <= other.handles)
            raise CannotSolveError(
                f"The solver '{self.name}' does not handle {' or '.join(sorted(lacking))}."
                + (" If it can, say so in its `handles`." if not self.handles else "")
                + (f" Choose one that does: {able}." if able else "")
            )
        for module, advice in self.requires.items():
            if importlib.util.find_spec(module) is None:
                raise NotInstalledError(
                    f"The solver '{self.name}' needs {module}, which is missing. {advice}"
                )

    def read_options(self, given: Mapping[str, Any]) -> Options:
        """Its options, from values or from their text on the command line."""
        fields = {each.name: each for each in dataclasses.fields(self.options)}
        types = typing.get_type_hints(self.options)
        values = {}
        for key, value in given.items():
            name = key.replace("-", "_")
            if name not in fields:
                raise unknown(f"option of the solver {self.name},", key, fields)
            values[name] = _convert(name, value, types[name], fields[name].metadata)
        return self.options(**values)


_TRUTH = {
    "true": True,
    "yes": True,
    "on": True,
    "1": True,
    "false": False,
    "no": False,
    "off": False,
    "0": False,
}


def _convert(name: str, value: Any, kind: Any, limits: Mapping[str, Any]) -> Any:
    text = str(value).strip()
    if type(None) in typing.get_args(kind):
        if value is None:
            return None
        kind = typing.get_args(kind)[0]
    if typing.get_origin(kind) is Literal or kind is bool:
        choices = _TRUTH if kind is bool else {choice: choice for choice in typing.get_args(kind)}
        if text.lower() not in choices:
            raise unknown(f"value of the option {name},", value, choices)
        return choices[text.lower()]
    if kind not in (int, float):
        return text if kind is str else value
    low, high = limits.get("low", -math.inf), limits.get("high", math.inf)
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not (math.isfinite(number) and low <= number <= high) or (kind is int and not number.is_integer()):
        wanted = f"of at least {low:g}" + (f" and at most {high:g}" if math.isfinite(high) else "")
        raise InputError(
            f"The option {name} must be a {'whole ' * (kind is int)}number {wanted}, not '{value}'."
        )
    return kind(number)
