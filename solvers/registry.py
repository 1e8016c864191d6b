"""The backends by name, and the choice that `auto` makes among them."""

from epistock.model.errors import InputError, unknown
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers import benders, highs, ipopt, mpisppy, ph, phm, schur
from epistock.solvers.backend import Backend
from epistock.solvers.core.evaluation import network_obstacle, suits_kernel
from epistock.solvers.parallel.communicator import Communicator

BUILT_IN = (
    highs.BACKEND,
    benders.BACKEND,
    phm.BACKEND,
    ipopt.BACKEND,
    ph.BACKEND,
    mpisppy.BACKEND,
    schur.BACKEND,
)
_WIDE_PLAN = 150
"""With few scenarios, `benders` wins at 70 hospitals and `schur` at 1000. See docs/benchmarks.md."""
_LARGE_MIP = 5_000
"""Second-stage variables, in all scenarios, from which branching on the whole LP is slower than `benders`."""
_registered = {backend.name: backend for backend in BUILT_IN}


def backends() -> dict[str, Backend]:
    """Every backend by name: the built-in ones, then those that were registered."""
    return dict(_registered)


def register(backend: Backend) -> Backend:
    """Make `backend` available under its name. Registering a name again replaces the earlier one."""
    if not isinstance(backend, Backend):
        raise InputError(f"register takes an epistock.Backend, not {type(backend).__name__}.")
    if backend.name in ("auto", *(built_in.name for built_in in BUILT_IN)):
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


def check(backend: Backend, problem: Problem, features: frozenset[Feature], comm: Communicator) -> None:
    """Raise unless `backend` can solve `problem`, and name those that can. This is collective."""

    def obstacle(each: Backend) -> str | None:
        return each.obstacle and next(filter(None, comm.gather(each.obstacle(problem))), None)

    able = (b for b in backends().values() if features <= b.handles | b.may_handle and not obstacle(b))
    backend.check(features, able)
    if reason := obstacle(backend):
        raise backend.refusal(f"does not handle this problem: {reason}.", able)


def choose(problem: Problem, features: frozenset[Feature], comm: Communicator) -> list[Backend]:
    """The backends that `auto` tries in turn, the fastest first. This is collective."""
    if comm.size > 1 and features <= benders.BACKEND.handles:
        return [benders.BACKEND]
    order = [highs, benders]
    if comm.size == 1 and suits_kernel(problem):
        # Benders' master slows down with the size of a block's plan, and its simplex needs linear costs.
        widest = max(part.block.form.plan_size for part in problem.second_stages)
        suits_schur = Feature.NONLINEAR in features or widest > max(_WIDE_PLAN, len(problem.probability))
        order = [schur, benders, highs] if suits_schur else [benders, schur, highs]
    elif Feature.INTEGER_PLAN in features and (count := len(problem.probability)) > 1:
        is_large = count * problem.form.recourse_size > _LARGE_MIP
        order = [benders, highs] if is_large and not network_obstacle(problem) else order
    return [each.BACKEND for each in order if features <= each.BACKEND.handles | each.BACKEND.may_handle]
