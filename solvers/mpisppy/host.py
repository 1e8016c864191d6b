"""mpi-sppy's PH object on our ranks and within our limits, and the Pyomo solvers that it calls."""

from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from mpisppy import MPI
from mpisppy.opt.ph import PH
from mpisppy.utils.sputils import attach_root_node, create_EF
from pyomo.common import tee
from pyomo.opt import SolutionStatus, SolverResults, TerminationCondition

from epistock.model.arrays import Array
from epistock.model.two_stage.problem import Problem
from epistock.solvers.core.deadline import DeadlineError
from epistock.solvers.mpisppy.rho import common_rho, rho_of
from epistock.solvers.ph.bundles import Bundle, Bundles, Proximal


class Host(PH):
    """mpi-sppy's PH, with one of its "scenarios" for each bundle. The method itself is not changed."""

    def __init__(self, problem: Problem, bundles: Bundles, options: dict[str, Any], **arguments: Any) -> None:
        self.run = run = bundles.run
        counts = run.comm.gather(len(bundles.mine))
        self._rank_of = {f"bundle{r}_{n}": r for r, count in enumerate(counts) for n in range(count)}
        self.models = [_model_of(problem, b, bundles.origin) for b in bundles.mine if not run.must_stop()]
        self._check_limits()
        models = {f"bundle{run.comm.rank}_{n}": model for n, model in enumerate(self.models)}
        # Left to itself it would take every rank of the job, even those that have no scenario.
        ranks = run.comm.communicator or (MPI.COMM_SELF if MPI.haveMPI else MPI.COMM_WORLD)
        super().__init__(dict(options), list(self._rank_of), models.get, mpicomm=ranks, **arguments)

    def _calculate_scenario_ranks(self) -> None:
        """Each rank keeps the scenarios that it has built, where mpi-sppy would deal them out afresh."""
        self.scenario_names_to_rank = {"ROOT": self._rank_of}
        self.local_scenario_names = [name for name, r in self._rank_of.items() if r == self.cylinder_rank]

    def solve_one(self, *arguments: Any, **keywords: Any) -> Any:
        """After the deadline, the remaining subproblems are skipped."""
        return 0.0 if self.run.must_stop() else super().solve_one(*arguments, **keywords | {"gripe": False})

    def solve_loop(self, **keywords: Any) -> None:
        """After a failed solve mpi-sppy would raise, or keep an old bound. Here it keeps only the old plan."""
        for model in self.models:
            model._mpisppy_data.outer_bound = None
        super().solve_loop(**keywords)
        self._check_limits()
        for found in (model._mpisppy_data for model in self.models):
            if found.outer_bound is None:
                found.outer_bound = -np.inf if self.is_minimizing else np.inf
            found.solution_available = True

    def _use_rho_setter(self, verbose: bool) -> None:
        """mpi-sppy would show the setter a bundle, and not check that rho is the same in all scenarios."""
        keywords = self.options.get("rho_setter_kwargs", {})
        mine = [
            rho_of(scenario, _values(model, "rho"), partial(self.rho_setter, **keywords))
            for model in self.models
            for scenario in model._epistock_scenarios
        ]
        shared = common_rho(np.concatenate(self.run.comm.gather(np.array(mine))))
        for model in self.models:
            for index, rho in zip(model._mpisppy_data.nonant_indices, shared.tolist(), strict=True):
                model._mpisppy_model.rho[index] = rho

    def table(self, name: str) -> Array:
        """W, rho or xbars, as bundle x first-stage variable."""
        return np.array([_values(model, name) for model in self.models])

    @property
    def plans(self) -> Array:
        """bundle x first-stage variable."""
        return np.array([[x.value for x in _plan_of(model)] for model in self.models], float)

    def _check_limits(self) -> None:
        reasons = [reason for reason in self.run.comm.gather(self.run.must_stop()) if reason]
        if reasons:
            raise DeadlineError(reasons[0])


def _model_of(problem: Problem, bundle: Bundle, origin: Array) -> Any:
    """The scenario's Pyomo model, or for several scenarios mpi-sppy's extensive form of them."""
    scenarios = {
        f"scenario{k}": problem.scenario_creator(problem.scenario_names[k]) for k in bundle.scenarios
    }
    if len(scenarios) == 1:
        (model,) = scenarios.values()
    else:
        model = create_EF(list(scenarios), scenarios.get, suppress_warnings=True)
        attach_root_node(model, 0, list(model.ref_vars.values()))
    for x, start in zip(model._mpisppy_node_list[0].nonant_vardata_list, origin.tolist(), strict=True):
        if x.value is None:  # a variable that this scenario does not use needs a value all the same
            x.set_value(start, skip_validation=True)
    model._epistock_bundle = bundle
    model._epistock_scenarios = list(scenarios.values())
    return model


def _plan_of(model: Any) -> Any:
    return model._mpisppy_data.nonant_indices.values()


def _values(model: Any, name: str) -> Array:
    parameter = model._mpisppy_model.component(name)
    return np.array([parameter[index].value for index in model._mpisppy_data.nonant_indices], float)


@pyo.SolverFactory.register("epistock_highs", doc="Pyomo's highs, silent and within the run's limits")
class QuietHighs(pyo.SolverFactory.get_class("highs")):  # type: ignore[misc]
    """Pyomo silences HiGHS by capturing all output of the process, which would swallow ours too."""

    def add_block(self, block: Any) -> None:
        highs = self._solver_model
        deadline = block._epistock_bundle.run.must_stop
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)
        for event in highs.cbSimplexInterrupt, highs.cbMipInterrupt:
            event.subscribe(lambda e: e.interrupt(deadline() is not None))
        super().add_block(block)

    def solve(self, model: Any, **keywords: Any) -> Any:
        if "mipgap" in self.options:  # mpi-sppy translates it only for the names of solvers that it knows
            self.options["mip_rel_gap"] = self.options.pop("mipgap")
        before = tee.OVERRIDE_CAPTURE_OUTPUT
        tee.OVERRIDE_CAPTURE_OUTPUT = tee.CaptureOutputMode.DISABLE
        try:
            return super().solve(model, **keywords)
        finally:
            tee.OVERRIDE_CAPTURE_OUTPUT = before


@pyo.SolverFactory.register("epistock_ipopt", doc="Ipopt, on the compiled form of a model with PH's terms")
class CompiledIpopt:
    """Pyomo's own link to cyipopt needs a library that no wheel ships."""

    def __init__(self, **ignored: Any) -> None:
        self.options: dict[str, Any] = {}

    def solve(self, model: Any, **ignored: Any) -> SolverResults:
        terms = model._mpisppy_model
        bundle = model._epistock_bundle
        results = SolverResults()
        rho = _values(model, "rho")
        proximal = Proximal(_values(model, "xbars"), rho, rho) if terms.prox_on.value else None
        outcome = bundle.solve_by_ipopt(bundle.tilted(terms.W_on.value * _values(model, "W")), proximal)
        if outcome.point is None:
            results.solver.termination_condition = TerminationCondition.error
            return results
        for x, value in zip(_plan_of(model), outcome.point.tolist(), strict=False):
            x.set_value(value, skip_validation=True)
        results.solver.termination_condition = TerminationCondition.optimal
        results.solution.add().status = SolutionStatus.optimal  # empty, since the variables already hold it
        results._smap = pyo.SymbolMap()
        results.problem.lower_bound = outcome.bound
        return results
