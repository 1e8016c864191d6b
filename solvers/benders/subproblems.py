"""A pass over the scenarios: from their solutions at one plan to its expected cost and its cuts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.solvers.benders.cuts import FEASIBILITY_CUT, Cuts
from epistock.solvers.benders.highs_subsolver import HighsSubsolver
from epistock.solvers.core.deadline import Deadline

_RAY_MARGIN = 1e-8
"""The cost along a ray must fall by this share of its terms to prove the problem unbounded."""


class Trial(NamedTuple):
    """A plan to evaluate, or a direction in which the master is unbounded."""

    plan: Array
    is_ray: bool = False
    accuracy: float = math.inf
    """By how much the expected cost may be off, if penalties are not linear."""
    predicted_reduction: float = math.inf
    """How much cheaper than the centre of the trust region the cuts make this plan."""


class Evaluation(NamedTuple):
    """What some scenarios say about a trial."""

    trial: Trial
    cost: float
    """Their share of the expected cost: inf if one is infeasible, else -inf if one is unbounded."""
    size: float
    """The same sum in absolute values."""
    optimality_cuts: Cuts
    """One for each group. Its intercept is -inf if one of the group's scenarios gave no cut."""
    feasibility_cuts: Cuts

    @property
    def cuts(self) -> Cuts:
        """The cuts of both kinds that say something."""
        cuts = Cuts.join([self.optimality_cuts, self.feasibility_cuts])
        return cuts.pick(np.isfinite(cuts.intercept))

    @property
    def is_unbounded(self) -> bool:
        """Whether the cost falls without end, provided that some plan is feasible."""
        return self.cost < -_RAY_MARGIN * self.size if self.trial.is_ray else self.cost == -math.inf

    @classmethod
    def join(cls, shares: Sequence["Evaluation"], most_feasibility_cuts: int) -> "Evaluation":
        """What all `shares` say together, with only the most violated feasibility cuts."""
        trial, costs = shares[0].trial, [share.cost for share in shares]
        cuts = Cuts.join([share.feasibility_cuts for share in shares])
        violation = cuts.slope @ trial.plan if trial.is_ray else cuts.at(trial.plan)
        violation /= np.maximum(np.abs(cuts.slope).max(axis=1, initial=0), 1e-100)
        return cls(
            trial,
            math.inf if math.inf in costs else math.fsum(costs),
            sum(share.size for share in shares),
            Cuts.join([share.optimality_cuts for share in shares]).summed(),
            cuts.pick(np.argsort(-violation, kind="stable")[:most_feasibility_cuts]),
        )


class Batch:
    """A few scenarios of a block: the unit of work for a thread."""

    def __init__(self, form: MatrixForm, groups: Array) -> None:
        self.form, self.groups, self.subsolver = form, groups, HighsSubsolver(form)

    def evaluate(self, trial: Trial, must_stop: Deadline) -> tuple[Evaluation, Array] | None:
        """The scenarios' evaluation and their recourse, or None if the run had to stop."""
        if must_stop():
            return None
        subsolver = HighsSubsolver(self.form, along_ray=True) if trial.is_ray else self.subsolver
        cost, intercept, slope, recourse = subsolver.solve(trial.plan, trial.accuracy, must_stop)
        if must_stop():
            return None
        weight, is_infeasible = self.form.probability, cost == math.inf
        optimality = Cuts(
            self.groups, np.where(is_infeasible, -np.inf, weight * intercept), weight[:, None] * slope
        )
        feasibility = Cuts(np.full(len(cost), FEASIBILITY_CUT), intercept, slope)
        feasibility = feasibility.pick(is_infeasible & np.isfinite(intercept))
        total = math.inf if is_infeasible.any() else float(weight @ cost)
        size = float(weight @ np.abs(np.where(np.isfinite(cost), cost, 0)))
        return Evaluation(trial, total, size, optimality.summed(), feasibility), recourse
