"""The backends by name, and the choice that `auto` makes among them."""

from epistock.model.errors import InputError, unknown
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers import benders, highs, ipopt, ph, phm, schur
from epistock.solvers.backend import Backend
from epistock.solvers.core.evaluation import suits_kernel

_BUILT_IN = (
    highs.BACKEND,
    benders.BACKEND,
    phm.BACKEND,
    ipopt.BACKEND,
    ph.BACKEND,
    schur.BACKEND,
)
_registered = {backend.name: backend for backend in _BUILT_IN}


def backends() -> dict[str, Backend]:
    """Every backend by name: the built-in ones, then those that were registered."""
    return dict(_registered)


def register(backend: Backend) -> Backend:
    """Make `backend` available under its name. Registering a name again replaces the earlier one."""
    if not isinstance(backend, Backend):
        raise InputError(f"register takes an epistock.Backend, not {type(backend).__name__}.")
    if backend.name in ("auto", *(built_in.name for built_in in _BUILT_IN)):
        raise InputError(f"The name '{backend.name}' is taken by a built-in solver. Choose another.")
    _registered[backend.name] = backend
    return backend


def find(solver: str | Backend) -> Backend:
    """The backend of this name."""
    if isinstance(solver, Backend):
        return solver
    if solver not in _registered:
        raise unknown("solver", solver, ["auto", *_registered])
    return _registered[solver]


def choose(problem: Problem, features: frozenset[Feature], ranks: int) -> Backend:
    """The backend that should be fastest on this problem."""
    if ranks > 1 and features <= benders.BACKEND.handles:
        return benders.BACKEND
    return schur.BACKEND if suits_kernel(problem) else highs.BACKEND
