"""The arguments for mpi-sppy's PH: our defaults, overridden by the user's options."""

import importlib
import inspect
import json
import pkgutil
import re
import warnings
from typing import Any

from mpisppy import extensions
from mpisppy.extensions.extension import Extension, MultiExtension
from mpisppy.utils.sputils import solver_options_layer
from pyomo.opt import SolverFactory

from epistock.model.errors import CannotSolveError, InputError, NotInstalledError, unknown
from epistock.model.two_stage.mpisppy_import import without_log_files
from epistock.model.two_stage.problem import Problem
from epistock.solvers.core.run import Run
from epistock.solvers.ipopt import BACKEND as IPOPT, INSTALL

_ADAPTIVE_RHO = "sep_rho,norm_rho_updater"

_SUBPROBLEM_GAP_SHARE = 0.4
"""Both the plan's cost and the bound rest on subproblems, so each may use a little under half of the gap."""

_HIGHS_FEASIBILITY = 1e-9
"""With its default of 1e-7, HiGHS takes the finest cuts of the proximal terms as met."""
_PROXIMAL_TOLERANCE = 1e-10
"""mpi-sppy adds cuts to a linearised proximal term until it is this close to the quadratic one."""


def ph_arguments(problem: Problem, run: Run) -> dict[str, Any]:
    """Keywords for `Host`."""
    given = run.options
    is_linear = not problem.form.convex
    if not is_linear and problem.form.integer.any():
        raise CannotSolveError(
            "The solver 'mpisppy' takes nonlinear penalties or integers, not both. Choose highs."
        )
    overrides = _as_dict(given.ph_options or {})
    solver = str(overrides.get("solver_name", "epistock_highs" if is_linear else "epistock_ipopt"))
    _check_installed(solver)
    if given.rho_setter is not None and not callable(given.rho_setter):
        raise InputError(
            "The option rho_setter must be a function. For one of mpi-sppy's own, use `extensions`."
        )
    options = {
        "solver_name": solver,
        "solver_options_layers": [solver_options_layer("default", _solver_options(solver, run.gap))],
        "linearize_proximal_terms": is_linear,  # the QP solver of HiGHS stalls on these subproblems
        "proximal_linearization_tolerance": _PROXIMAL_TOLERANCE,
        "defaultPHrho": given.rho or 1.0,
        "sep_rho_options": {"cfg": None},
        "PHIterLimit": 10**9,
        "convthresh": -1.0,
        "verbose": False,
        "display_progress": False,
        "turn_off_names_check": True,
    }
    options |= overrides
    warnings.filterwarnings("ignore", "SepRho is scheduled for deprecation")  # our mpi-sppy is pinned
    chosen = given.extensions
    if chosen is None:
        chosen = [] if given.rho or given.rho_setter else _ADAPTIVE_RHO
    names = chosen.replace(",", " ").split() if isinstance(chosen, str) else chosen
    classes = [_extension(name) for name in (names if isinstance(names, list | tuple) else [names])]
    return {
        "options": options,
        "rho_setter": given.rho_setter,
        "extensions": MultiExtension,
        "extension_kwargs": {"ext_classes": classes},
    }


def _check_installed(solver: str) -> None:
    """Refuse a solver that Pyomo does not know or cannot find."""
    if solver == "epistock_ipopt" and not IPOPT.is_installed:
        raise NotInstalledError(f"For nonlinear penalties the solver 'mpisppy' needs cyipopt. {INSTALL}")
    if solver not in SolverFactory:
        raise unknown("Pyomo solver", solver, ["highs", "gurobi", "cplex", "xpress"])
    if solver.startswith("epistock_") or _is_available(solver):
        return
    direct = f"{solver}_direct"
    if direct in SolverFactory and _is_available(direct):
        advice = f"Its Python package is installed, so give the solver_name '{direct}'."
    else:
        advice = "Install it, with its program on the PATH, or leave solver_name out of ph_options."
    raise NotInstalledError(f"Pyomo cannot find the solver '{solver}'. {advice}")


def _is_available(solver: str) -> bool:
    if solver == "cyipopt":  # Pyomo forgets to look for the library that this link needs
        from pyomo.contrib.pynumero.asl import AmplInterface

        if not AmplInterface.available():
            return False
    try:
        return bool(SolverFactory(solver).available(exception_flag=False))
    except Exception:  # some of Pyomo's interfaces raise all the same, each in its own way
        return False


def _solver_options(solver: str, gap: float) -> dict[str, float]:
    """The options that this solver is known to take. Most solvers fail on any other."""
    options = {}
    if re.search("highs|gurobi", solver):  # mpi-sppy translates mipgap for these
        options["mipgap"] = _SUBPROBLEM_GAP_SHARE * gap
    if re.fullmatch("cplex(_direct|_persistent)?", solver):
        options["mip_tolerances_mipgap"] = _SUBPROBLEM_GAP_SHARE * gap
    if "highs" in solver:
        options["primal_feasibility_tolerance"] = _HIGHS_FEASIBILITY
    return options


def _as_dict(given: Any) -> dict[str, Any]:
    try:
        return dict(json.loads(given) if isinstance(given, str) else given)
    except (ValueError, TypeError):
        raise InputError(
            f'The option ph_options must be a dict, such as {{"verbose": true}}, not {given!r}.'
        ) from None


def _extension(name: Any) -> Any:
    """A class as it is, or the extension that a module of `mpisppy.extensions` defines."""
    if inspect.isclass(name):
        return name
    known = [module.name for module in pkgutil.iter_modules(extensions.__path__)]
    if name not in known:
        raise unknown("extension of mpi-sppy,", name, known)
    with without_log_files():
        module = importlib.import_module(f"mpisppy.extensions.{name}")
    classes = filter(inspect.isclass, vars(module).values())
    return [each for each in classes if issubclass(each, Extension)][-1]
