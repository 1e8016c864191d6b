"""The arguments for mpi-sppy's PH: our defaults, overridden by the user's options."""

import importlib
import inspect
import json
import pkgutil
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


def ph_arguments(problem: Problem, run: Run) -> dict[str, Any]:
    """Keywords for `Host`."""
    given, is_linear = run.options, not problem.form.convex
    if not is_linear and problem.form.integer.any():
        raise CannotSolveError(
            "The solver 'mpisppy' takes nonlinear penalties or integers, not both. Choose highs."
        )
    if not is_linear and not IPOPT.is_installed:
        raise NotInstalledError(f"For nonlinear penalties the solver 'mpisppy' needs cyipopt. {INSTALL}")
    if given.rho_setter is not None and not callable(given.rho_setter):
        raise InputError(
            "The option rho_setter must be a function. For one of mpi-sppy's own, use `extensions`."
        )
    options = {
        "solver_name": "epistock_highs" if is_linear else "epistock_ipopt",
        "solver_options_layers": [
            solver_options_layer("default", {"mipgap": 0.4 * run.gap, "primal_feasibility_tolerance": 1e-9})
        ],
        "linearize_proximal_terms": is_linear,  # the QP solver of HiGHS stalls on these subproblems
        "proximal_linearization_tolerance": 1e-10,
        "defaultPHrho": given.rho or 1.0,
        "sep_rho_options": {"cfg": None},
        "PHIterLimit": 10**9,
        "convthresh": -1.0,
        "verbose": False,
        "display_progress": False,
        "turn_off_names_check": True,
    }
    options |= _as_dict(given.ph_options or {})
    if (solver := options["solver_name"]) not in SolverFactory:
        raise unknown("Pyomo solver", solver, ["highs", "gurobi", "cplex", "xpress"])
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
