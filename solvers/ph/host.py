"""mpi-sppy's side: its PH object, and the Pyomo solver plug-in through which that solves the bundles.

As with mpi-sppy's own guest models, the Pyomo model that it holds for a bundle has the first stage only.
mpi-sppy keeps the multipliers, the average and rho there, and the plug-in reads them from it.
"""

import io
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, redirect_stdout
from typing import Any

import numpy as np
import pyomo.environ as pyo
from mpisppy import MPI
from mpisppy.opt.ph import PH
from mpisppy.utils.sputils import attach_root_node
from pyomo.opt import SolutionStatus, SolverResults, TerminationCondition

from epistock.model.arrays import Array
from epistock.solvers.core.run import Run
from epistock.solvers.highs.lp import Outcome
from epistock.solvers.ph.bundle import Bundle
from epistock.solvers.ph.proximal import Proximal

Map = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]


@pyo.SolverFactory.register("epistock_bundle", doc="One bundle of epistock's progressive hedging")
class BundleSolver:
    """Solves the bundle behind a model, with the terms that mpi-sppy has switched on."""

    def __init__(self, **ignored: Any) -> None:
        self.options: dict[str, Any] = {}

    def solve(self, model: Any, **ignored: Any) -> SolverResults:
        """Always gives a solution. mpi-sppy overlooks some failures and raises on others, on one rank
        only, so the true status goes to `model.outcome` and a failed solve leaves the variables alone."""
        terms = model._mpisppy_model
        multipliers = terms.W_on.value * _values(terms.W)
        if terms.prox_on.value:
            proximal = Proximal(_values(terms.xbars), _values(terms.rho), model.reach)
            outcome = model.bundle.hedge(multipliers, proximal)
        else:
            outcome = model.bundle.relax(multipliers)
        if outcome.point is not None:
            for variable, value in zip(model.plan.values(), outcome.point.tolist(), strict=False):
                variable.set_value(value, skip_validation=True)
        model.outcome = Outcome(outcome.stop, bound=outcome.bound)
        results = SolverResults()
        results.solver.termination_condition = TerminationCondition.optimal
        results.solution.add().status = SolutionStatus.optimal  # empty, since the variables already hold it
        results._smap = pyo.SymbolMap()
        results.problem.lower_bound = outcome.bound
        return results


class Host(PH):
    """mpi-sppy's PH over the bundles of one block. All methods are collective."""

    def __init__(self, bundles: Sequence[Bundle], start: Array, run: Run, map_: Map) -> None:
        self._map, self._is_verbose = map_, run.options.verbose
        counts = run.comm.gather(len(bundles))
        self._rank_of = {f"bundle{r}_{n}": r for r, count in enumerate(counts) for n in range(count)}
        models = {
            f"bundle{run.comm.rank}_{n}": _first_stage_of(bundle, start) for n, bundle in enumerate(bundles)
        }
        self.models = list(models.values())
        options = {"solver_name": "epistock_bundle", "defaultPHrho": 1.0, "PHIterLimit": 0, "convthresh": 0.0}
        options |= {"verbose": False, "display_progress": self._is_verbose}
        # Left to itself it would take every rank of the job, even those that have no scenario.
        ranks = run.comm.communicator or (MPI.COMM_SELF if MPI.haveMPI else MPI.COMM_WORLD)
        with self._messages():
            super().__init__(options, list(self._rank_of), models.get, mpicomm=ranks)
            self.PH_Prep()

    def _calculate_scenario_ranks(self) -> None:
        """Each rank keeps the scenarios that it has built, where mpi-sppy would deal them out afresh."""
        self.scenario_names_to_rank = {"ROOT": self._rank_of}
        self.local_scenario_names = [
            name for name, rank in self._rank_of.items() if rank == self.cylinder_rank
        ]

    def solve_loop(self, solver_options: Any = None, **ignored: Any) -> None:
        """mpi-sppy's `solve_one` for each bundle, on the run's threads."""
        self._map(lambda item: self.solve_one(solver_options, *item), list(self.local_scenarios.items()))

    def begin(self) -> list[Outcome]:
        """Iteration 0: every bundle for itself."""
        with self._messages():
            self.Iter0()
        return [model.outcome for model in self.models]

    def hedge(self, reach: Array) -> list[Outcome]:
        """Solve every bundle with its multipliers and the proximal term."""
        for model in self.models:
            model.reach = reach
        self.solve_loop()
        return [model.outcome for model in self.models]

    def set_rho(self, rho: Array) -> None:
        """The same in every bundle. Otherwise the multipliers would not average to zero."""
        for model in self.models:
            model._mpisppy_model.rho.store_values(
                {("ROOT", n): r for n, r in enumerate(rho.tolist())}, check=False
            )

    def move_to(self, average: Array, multipliers: Array) -> None:
        """Let the next iteration start from this x-bar and W."""
        self.W_from_flat_list(multipliers.ravel().tolist())
        for model in self.models:
            model._mpisppy_model.xbars.store_values(
                {("ROOT", n): x for n, x in enumerate(average.tolist())}, check=False
            )

    @property
    def plans(self) -> Array:
        """bundle x first-stage variable, on this rank."""
        return np.array([[variable.value for variable in model.plan.values()] for model in self.models])

    @property
    def multipliers(self) -> Array:
        """W: bundle x first-stage variable, on this rank."""
        return np.array([_values(model._mpisppy_model.W) for model in self.models])

    @property
    def average(self) -> Array:
        """x-bar."""
        return _values(self.models[0]._mpisppy_model.xbars)

    def _messages(self) -> AbstractContextManager[Any]:
        return redirect_stdout(sys.stderr if self._is_verbose else io.StringIO())


def _first_stage_of(bundle: Bundle, start: Array) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel()
    model.plan = pyo.Var(range(len(start)), initialize=dict(enumerate(start.tolist())))
    model.cost = pyo.Objective(expr=0.0)
    model.bundle, model._mpisppy_probability = bundle, bundle.probability
    attach_root_node(model, 0.0, [model.plan])
    return model


def _values(parameter: Any) -> Array:
    """By index, since mpi-sppy's parameters iterate in no fixed order."""
    return np.array([parameter["ROOT", n].value for n in range(len(parameter))], float)
