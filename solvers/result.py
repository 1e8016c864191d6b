"""What a solve returns, whichever backend ran."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epistock.model.errors import InputError
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.problem import Problem
from epistock.solvers import summary

_ADVICE = {
    "optimal": "",
    "time_limit": "The time limit came first. Raise it, or accept a wider gap.",
    "iteration_limit": "The iteration limit came first. Raise the option max_iterations, or accept a wider gap.",
    "interrupted": "The run was interrupted before the gap closed.",
    "residual_test": "The method stopped on its own test, short of the gap asked for. "
    "Try another solver, or accept a wider gap.",
    "infeasible": "No plan meets every constraint in every scenario. Relax a constraint.",
    "unbounded": "The objective can improve without end. A bound or a constraint is missing.",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A feasible plan, its recomputed cost and a proven bound. The optimum lies between the two."""

    problem: Problem
    status: str
    """optimal, time_limit, iteration_limit, interrupted, residual_test, infeasible or unbounded."""
    solver: str
    settings: dict[str, Any]
    """The gap, limits and options that the run was given."""
    history: pd.DataFrame
    """One row an iteration: seconds, the best objective and bound so far, and the method's residuals."""
    seconds: dict[str, float]
    """Wall time of each phase (build, solve, certificate, fair), and the total."""
    is_fair: bool = False
    """Whether the deliveries were chosen, among the cheapest, to spread shortages evenly."""
    sense: str = "min"
    costs: dict[str, float] = field(default_factory=dict)
    """The parts of the objective. For the medical model: storage, transport, purchase and penalty."""
    _bound: float | None = None
    _plan: pd.Series | None = None
    _recourse: pd.DataFrame | Deliveries | None = None

    @property
    def objective(self) -> float | None:
        """The expected cost of the plan and deliveries, or None if no plan was found."""
        return sum(self.costs.values()) if self.costs else None

    @property
    def lower_bound(self) -> float | None:
        """The optimum is at least this, if it is known."""
        return self._bound if self.sense == "min" else self.objective

    @property
    def upper_bound(self) -> float | None:
        """The optimum is at most this, if it is known. In a maximisation this is the proven bound."""
        return self.objective if self.sense == "min" else self._bound

    @property
    def gap(self) -> float | None:
        """(upper_bound - lower_bound) / max(1, |objective|)."""
        if self.objective is None or self._bound is None:
            return None
        return abs(self.objective - self._bound) / max(1.0, abs(self.objective))

    @property
    def advice(self) -> str:
        """What to do about a status other than optimal."""
        if self.solver == "evaluate" and self.status == "infeasible":
            return "This plan breaks a constraint, or leaves some scenario without a feasible second stage."
        return _ADVICE[self.status]

    @property
    def first_stage(self) -> pd.Series:
        """The value of every first-stage variable, by its name in the model."""
        if self._plan is None:
            raise InputError(f"This result has no plan: its status is {self.status}. {self.advice}")
        return self._plan.copy()

    @property
    def second_stage(self) -> pd.DataFrame:
        """scenario x variable. For the medical model, the same as `deliveries`."""
        return self._recourse if isinstance(self._recourse, pd.DataFrame) else self.deliveries

    @property
    def storage(self) -> pd.DataFrame:
        """x_ij: hospital x supply."""
        problem = self._medical("storage")
        return problem.instance.labelled(
            problem.storage_of(self.first_stage.to_numpy()), "hospital", "supply"
        )

    @property
    def delivery_arrays(self) -> Deliveries:
        """y, z and s as arrays: scenario x hospital x supply x day."""
        self._medical("deliveries")
        assert isinstance(self._recourse, Deliveries)
        return self._recourse

    @cached_property
    def deliveries(self) -> pd.DataFrame:
        """One row for each scenario, hospital, supply and day. `shortage` is max(M, 0) of (1) or (31)."""
        problem, arrays = self._medical("deliveries"), self.delivery_arrays
        axes = {"scenario": problem.scenario_names, **problem.instance.axes("hospital", "supply", "day")}
        supplies = range(len(problem.instance.supplies))
        amounts = {
            "demand": np.stack([problem.demand(j) for j in supplies], axis=2),
            "purchased": arrays.purchased,
            "donated": arrays.donated,
            "from_stock": arrays.from_stock,
            "shortage": np.stack([np.maximum(problem.shortage(j, arrays), 0) for j in supplies], axis=2),
        }
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return pd.DataFrame({name: values.ravel() for name, values in amounts.items()}, index).reset_index()

    @cached_property
    def unmet(self) -> pd.DataFrame:
        """By supply, the expected demand over all hospitals and days, and how much of it is never met."""
        problem, rows = self._medical("unmet"), []
        likely = problem.probability > 0
        for j, rule in enumerate(problem.instance.rules):
            short = np.maximum(problem.shortage(j, self.delivery_arrays), 0)
            short = short[:, :, -1:] if rule.demand_accumulates else short  # a backlog may be met later
            totals = (amount[likely].sum(axis=(1, 2)) for amount in (problem.demand(j), short))
            rows.append([problem.probability[likely] @ total for total in totals])
        table = pd.DataFrame(rows, pd.Index(problem.instance.supplies, name="supply"), ["demand", "unmet"])
        return table.assign(share=(table["unmet"] / table["demand"].where(table["demand"] > 0)).fillna(0.0))

    @cached_property
    def unsmoothed_objective(self) -> float | None:
        """The cost of the same plan and deliveries under the exact penalty. Without smoothing, `objective`."""
        problem = self.problem
        if not (isinstance(problem, MedicalProblem) and problem.mu and self.objective is not None):
            return self.objective
        likely = np.flatnonzero(problem.probability > 0)
        deliveries = Deliveries(*(amounts[likely] for amounts in self.delivery_arrays.arrays))
        exact = replace(problem.select(likely), mu=0.0).costs(self.storage.to_numpy(), deliveries)
        return self.objective - self.costs["penalty"] + exact["penalty"]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        is_medical, found = isinstance(self.problem, MedicalProblem), self._plan is not None
        names = "status", "solver", "sense", "objective", "lower_bound", "upper_bound", "gap"
        record = {name: getattr(self, name) for name in names}
        record["costs"] = dict(self.costs) or None
        record["storage"] = self.storage.to_dict("index") if is_medical and found else None
        if found and (not is_medical or len(self.first_stage) > self.storage.size):
            record["first_stage"] = self.first_stage.to_dict()
        if getattr(self.problem, "mu", 0):
            record["unsmoothed_objective"] = self.unsmoothed_objective
        return {**record, "iterations": len(self.history), "seconds": dict(self.seconds)}

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def _medical(self, wanted: str) -> MedicalProblem:
        if not isinstance(self.problem, MedicalProblem):
            raise InputError(f"Only the medical model has `{wanted}`. Use `first_stage` and `second_stage`.")
        if self._plan is None:
            raise InputError(f"This result has no {wanted}: its status is {self.status}. {self.advice}")
        return self.problem
