"""What a solve returns, whichever backend ran."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.two_stage.problem import Problem
from epistock.model.two_stage.solution import RecourseTable, Solution
from epistock.solvers.summary import Summarised, Summary

EVALUATE = "evaluate"
"""Stands in place of a solver's name when the plan was given."""

_NO_GAP = 1e-12
"""A smaller gap is the rounding of the two bounds."""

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
class Result(Summarised):
    """A feasible plan, its recomputed cost and a proven bound. The optimum lies between the two."""

    problem: Problem
    status: str
    """optimal, time_limit, iteration_limit, interrupted, residual_test, infeasible or unbounded."""
    solver: str
    solvers_tried: tuple[str, ...] = ()
    """The backends that ran, in order. `auto` goes on to another if one stalls."""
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
    """The parts of the expected cost. For the medical model: storage, opening, transport, purchase and penalty."""
    fresh: Any = None
    """After a check: `scenarios`, `objective`, `standard_error` and `runs_out` on those it was not chosen on."""
    growth: Any = None
    """With scenarios="auto": the `sizes` of the samples, the estimated `excess` cost, and the `status`."""
    _multipliers: dict[str, float] = field(default_factory=dict)
    _diagnosis: str = ""
    """Why no plan is feasible, if more is known than that."""
    _risk: dict[str, float] = field(default_factory=dict)
    _was_interrupted: bool = False
    _bound: float | None = None
    _plan: pd.Series | None = None
    _recourse: tuple[RecourseTable, Array] | None = None
    """With the names of its columns."""

    @property
    def objective(self) -> float | None:
        """`expected_cost`, or with a risk measure its value. It is None if no plan was found."""
        return self._risk.get("objective", self.expected_cost)

    @property
    def expected_cost(self) -> float | None:
        """That of the plan and deliveries."""
        return sum(self.costs.values()) if self.costs else None

    @property
    def cvar(self) -> float | None:
        """With the risk measure CVaR, the mean total cost in its worst scenarios."""
        return self._risk.get("cvar")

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
    def is_evaluation(self) -> bool:
        """Whether the plan was given. The bound and the gap are then about this plan's cost."""
        return self.solver == EVALUATE

    @property
    def misses_rows(self) -> bool:
        """Whether this is the evaluation of a plan that cannot reach a service level, and comes as near as it can."""
        return math.inf in self._multipliers.values()

    @property
    def advice(self) -> str:
        """What to do about a status other than optimal."""
        if self.is_evaluation and self.status == "infeasible":
            return "This plan breaks a constraint, or leaves some scenario without a feasible second stage."
        notes = self._solution.notes if self.costs else []
        return " ".join([self._diagnosis or _ADVICE[self.status], *notes]).strip()

    @property
    def first_stage(self) -> pd.Series:
        """The value of every first-stage variable, by its name in the model."""
        return self._solution.first_stage.copy()

    @property
    def second_stage(self) -> pd.DataFrame:
        """scenario x variable. For the medical model, the same as `deliveries`."""
        return self._solution.second_stage

    @property
    def storage(self) -> pd.DataFrame:
        """What to buy now: hospital x supply, with a row for each warehouse after the hospitals."""
        return pd.DataFrame(self._medical("storage"), copy=True)

    @property
    def open_warehouses(self) -> list[str]:
        """The warehouses to open."""
        return list(self._medical("open_warehouses"))

    @property
    def shipments(self) -> pd.DataFrame:
        """One row for each scenario, warehouse, hospital, supply and day on which something is shipped."""
        return pd.DataFrame(self._medical("shipments"))

    @property
    def transfers(self) -> pd.DataFrame:
        """One row for each scenario, sender, receiver, supply and day on which something is lent."""
        return pd.DataFrame(self._medical("transfers"))

    @property
    def left_over(self) -> pd.DataFrame:
        """The expected stock that is never drawn, laid out like `storage`."""
        return pd.DataFrame(self._medical("left_over"))

    @property
    def delivery_arrays(self) -> Any:
        """y, z and s as `purchased`, `donated` and `from_stock`: scenario x hospital x supply x day."""
        return self._medical("delivery_arrays")

    @cached_property
    def deliveries(self) -> pd.DataFrame:
        """One row for each scenario, hospital, supply and day. `shortage` is max(M, 0) of (1) or (31)."""
        return pd.DataFrame(self._medical("deliveries"))

    @cached_property
    def unmet(self) -> pd.DataFrame:
        """By supply, the expected demand over all hospitals and days, and how much of it is never met."""
        return pd.DataFrame(self._medical("unmet"))

    @property
    def service(self) -> pd.DataFrame:
        """For each supply with a service level: the `level`, the share `reached`, and the `implied_penalty`."""
        return pd.DataFrame(self._medical("service"), copy=True)

    @property
    def unsmoothed_objective(self) -> float | None:
        """The expected cost of the same plan and deliveries under the exact penalty."""
        return None if self.expected_cost is None else self.expected_cost - self._solution.smoothing_cost

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        names = "status", "solver", "sense", "objective", "lower_bound", "upper_bound", "gap"
        record = {name: getattr(self, name) for name in names}
        if self.problem.risk:
            record |= {"expected_cost": self.expected_cost, **self._risk}
        record |= {"solvers_tried": list(self.solvers_tried), "costs": dict(self.costs) or None}
        record |= self._solution.json_items() if self.costs else {"storage": None}
        if self.problem.is_smoothed:
            record["unsmoothed_objective"] = self.unsmoothed_objective
        record |= {name: each.to_dict() for name, each in self._about_the_sample.items()}
        return {**record, "iterations": len(self.history), "seconds": dict(self.seconds)}

    @property
    def _about_the_sample(self) -> dict[str, Any]:
        return {name: each for name, each in (("growth", self.growth), ("fresh", self.fresh)) if each}

    @cached_property
    def _solution(self) -> Solution:
        if self._plan is None or self._recourse is None:
            raise InputError(f"This result has no plan: its status is {self.status}. {self.advice}")
        return replace(self.problem.solution(self._plan, *self._recourse), multipliers=self._multipliers)

    def _medical(self, table: str) -> Any:
        if not hasattr(type(self._solution), table):
            raise InputError(f"Only the medical model has `{table}`. Use `first_stage` and `second_stage`.")
        return getattr(self._solution, table)

    def _summary(self) -> Summary:
        title = f"{self.problem.name}: {', '.join(self.problem.details)}"
        solvers = " then ".join(self.solvers_tried) or self.solver
        verdict = f"Status: {self.status} ({solvers}, {self.seconds['total']:.1f} s)."
        if self.objective is None:
            return Summary(title, self.problem.assumptions, {}, [f"{verdict} {self.advice}"])
        amounts = {name.replace("_", " "): value for name, value in self.costs.items()} | {
            "total": sum(self.costs.values())
        }
        if self.problem.is_smoothed:
            amounts["total, unsmoothed"] = self.unsmoothed_objective or 0.0
        for name, value in reversed(self._risk.items()):
            amounts[
                {"objective": "objective, with risk", "cvar": "total in the tail (CVaR)"}.get(name, name)
            ] = value
        digits = 0 if abs(self.objective) >= 1e6 else 2 if abs(self.objective) >= 100 else 6
        costs = pd.DataFrame({"amount": {name: f"{value:z,.{digits}f}" for name, value in amounts.items()}})
        proof = "There is no bound on how far this plan is from the best."
        if self.gap is not None:
            rivals = "no deliveries for this plan are" if self.is_evaluation else "no plan is"
            margin = self.gap * max(1.0, abs(self.objective))
            if margin >= 1:
                allowance = f" by more than {margin:,.2f}"
            elif self.gap > _NO_GAP:
                allowance = f" by more than {margin:.1g}"
            else:
                allowance = ""
            proof = f"Gap {self.gap:.1e}: {rivals} better{allowance}."
        return Summary(
            title,
            self.problem.assumptions,
            self._solution.summary_tables(costs),
            [f"{verdict} {proof} {self.advice}".rstrip(), *map(str, self._about_the_sample.values())],
        )
