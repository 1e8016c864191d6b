"""mpi-sppy's progressive hedging. `PH.ph_main` runs the loop, and after each iteration asks us whether to stop.

The method is that of ph/algorithm.py without its acceleration: W are the multipliers, and xbars the average plan.
`Host` is mpi-sppy's PH object. The hub hedges, and a second one, without proximal terms, gives the Lagrangian bound.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from queue import SimpleQueue

import numpy as np
from mpisppy import tt_timer

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.two_stage.problem import Problem
from epistock.solvers.backend import Step
from epistock.solvers.core.deadline import DeadlineError
from epistock.solvers.core.run import Run, relative_gap
from epistock.solvers.mpisppy.host import Host
from epistock.solvers.mpisppy.settings import ph_arguments
from epistock.solvers.ph.bounds import Bounds, step_of
from epistock.solvers.ph.bundles import Bundles, Proximal


class Converger(Bounds):
    """mpi-sppy's own test measures only agreement, which also happens at wrong plans. This one certifies."""

    def __init__(self, problem: Problem, run: Run, report: Callable[[Step], bool]) -> None:
        form = problem.form
        super().__init__(form.whole(), Bundles(form, run, any(term.mu for term in form.convex)))
        self.problem = problem
        self.report = report
        self.arguments = ph_arguments(problem, run)

    def hedge(self) -> None:
        """Let mpi-sppy run until `report` or a failure ends it."""
        try:
            if not self.settle_if_trivial():
                self.hub = Host(self.problem, self.bundles, ph_converger=lambda hub: self, **self.arguments)
                self.hub.ph_main(finalize=False)
                return
        except DeadlineError as error:  # on all ranks at once
            self.stop = error.reason
        except (
            Exception
        ) as error:  # each solver has errors of its own, such as for a licence that is too small
            given = self.run.options
            if isinstance(error, InputError | MemoryError) or not (given.ph_options or given.extensions):
                raise
            raise InputError(f"mpi-sppy fails with these extensions and ph_options: {error!r}.") from error
        self.report(replace(step_of(self.block.form, [self], {}), stop=self.stop))

    def is_converged(self) -> bool:
        """mpi-sppy calls this when it has averaged the plans and updated the multipliers."""
        hub = self.hub
        self.iterations = self.iterations + 1
        plans = hub.plans
        multipliers = hub.table("W")
        rho = hub.table("rho")[0]
        average = self.run.comm.broadcast(hub.table("xbars")[0])
        move = average - (average if self.plan is None else self.plan)
        if self.is_due:
            self.evaluate(plans, Proximal(average, rho, np.full_like(rho, hub.conv or 1.0)))
            self._check_bound(multipliers)
            self.check_termination(plans - average, move)
        state = {"average": average, "multipliers": multipliers, "plans": plans, "rho": rho}
        step = step_of(self.block.form, [self], {"convergence_metric": hub.conv}, **state)
        return not self.report(replace(step, stop=self.stop))

    @cached_property
    def lagrangian(self) -> Host:
        """The models without proximal terms, as mpi-sppy's Lagrangian spoke prepares them."""
        spoke = Host(self.problem, self.bundles, options=self.arguments["options"])
        spoke.PH_Prep(attach_prox=False, defer_attach=False)
        spoke._reenable_W()
        spoke._create_solvers()
        return spoke

    def _check_bound(self, multipliers: Array) -> None:
        """mpi-sppy's bound rests on its solver's word. So it counts once it is verified, which is done if it helps."""
        if self.iterations == 1:
            self.raise_bound(0 * multipliers)
            return
        self.lagrangian.W_from_flat_list(multipliers.ravel().tolist())
        self.lagrangian.solve_loop(solver_options=self.lagrangian._effective_solver_options(self.iterations))
        claim = self.run.comm.broadcast(self.lagrangian.Ebound()) * (-1 if self.block.form.maximise else 1)
        is_better = self.cost - claim <= 0.9 * (self.cost - self.bound)
        if is_better or claim == -np.inf or relative_gap(self.cost, claim) <= self.run.gap:
            self.raise_bound(multipliers)


def solve(problem: Problem, run: Run) -> Iterator[Step]:
    """The driver and mpi-sppy each want to own the loop. So mpi-sppy gets a thread, and the two take turns."""
    steps: SimpleQueue[Step | BaseException | None] = SimpleQueue()
    goes_on: SimpleQueue[bool] = SimpleQueue()

    def report(step: Step) -> bool:
        steps.put(step)
        return goes_on.get()

    def work() -> None:
        stream = tt_timer.ostream
        try:
            converger = Converger(problem, run, report)
            is_verbose = any(converger.arguments["options"][name] for name in ("verbose", "display_progress"))
            tt_timer.ostream = sys.stderr if is_verbose else None
            converger.hedge()
            steps.put(None)
        except BaseException as error:
            steps.put(error)
        finally:
            tt_timer.ostream = stream

    (thread := threading.Thread(target=work, name="epistock-mpisppy", daemon=True)).start()
    while step := steps.get():
        if isinstance(step, BaseException):
            raise step
        try:
            yield step
        except BaseException:  # the driver wants no more
            goes_on.put(False)
            thread.join()
            raise
        goes_on.put(True)
