"""`Recourse`: the second stage as a function of the plan, with labels, for methods of one's own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epistock.model.arrays import Array, overlay
from epistock.model.errors import (
    CannotSolveError,
    InputError,
    SolverError,
    check_count,
    check_number,
    unknown,
)
from epistock.model.two_stage.matrix_form import distinct
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.core.batch import Accuracy, Batch, repriced_stage
from epistock.solvers.core.batching import batches_for_many_plans
from epistock.solvers.core.evaluation import EVALUATION_GAP, by_highs, network_obstacle, suits_kernel
from epistock.solvers.core.run import Run, usable_cores
from epistock.solvers.core.solutions import Solutions
from epistock.solvers.result import Result

_SUBSOLVERS = "auto", "network", "highs"


class Planes(NamedTuple):
    """Linear functions of the plan, one in each row:  intercept + slope @ plan."""

    intercept: pd.Series
    slope: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class PlanEvaluation:
    """What the scenarios say about one plan."""

    plan: pd.Series
    costs: pd.Series
    """Each scenario's second-stage cost: inf if it is infeasible, and -inf if it is unbounded."""
    objective: float
    """The plan's own cost plus the expected second-stage cost."""
    _cuts: tuple[Planes, Planes] | None
    _decisions: Callable[[], pd.DataFrame] = field(kw_only=True)

    @property
    def is_feasible(self) -> bool:
        """Whether every scenario has a feasible second stage."""
        return bool((self.costs < math.inf).all())

    @property
    def cuts(self) -> Planes:
        """For each scenario with a finite cost, a plane below that cost at every plan. Its slope is a subgradient."""
        return self._continuous_cuts()[0]

    @property
    def feasibility_cuts(self) -> Planes:
        """For each infeasible scenario, one or more planes that are positive here, and at no feasible plan."""
        return self._continuous_cuts()[1]

    @cached_property
    def decisions(self) -> pd.DataFrame:
        """The cheapest second stage, as scenario x variable. A scenario without one has NaN."""
        return self._decisions()

    def _continuous_cuts(self) -> tuple[Planes, Planes]:
        if self._cuts is None:
            raise CannotSolveError(
                "A second stage with integers is not convex in the plan, so it has no cuts."
            )
        return self._cuts

    def __repr__(self) -> str:
        infeasible = int((self.costs == math.inf).sum())
        return f"<PlanEvaluation: objective {self.objective:,.2f}, {infeasible} infeasible scenarios>"


class Recourse:
    """The second stage of a problem, solved for one plan after another from warm starts.

    Costs are those of the minimisation, so a profit is negative. No risk measure is applied, and scenarios of
    probability zero are left out.

    Args:
        problem: What `epistock.problem` returns.
        gap: The relative error that a cost may have with nonlinear penalties or integers.
        workers: Threads to use; by default every core.
        subsolver: "network", "highs", or "auto" for the network kernels where they repay their loading.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        gap: float = EVALUATION_GAP,
        workers: int | None = None,
        subsolver: str = "auto",
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(
                f"Recourse takes what epistock.problem(...) returns, not a {type(problem).__name__}."
            )
        if subsolver not in _SUBSOLVERS:
            raise unknown("subsolver", subsolver, _SUBSOLVERS)
        self._problem = problem = problem.possible()
        if subsolver == "network" and (obstacle := network_obstacle(problem)):
            raise CannotSolveError(
                f"The subsolver 'network' cannot take this problem: {obstacle}. Leave it out."
            )
        workers = usable_cores() if workers is None else check_count("workers", workers)
        self._run = Run(gap=check_number("gap", gap, 0), workers=workers)
        form = problem.form
        self._first = form.first_stage()
        self._scenarios = pd.Index(problem.scenario_names, name="scenario")
        self._plan_names = pd.Index(problem.plan_names, name="variable")
        self._decision_names = pd.Index(form.recourse_names, name="variable")
        self._has_integers = Feature.INTEGER_RECOURSE in problem.features
        may_use_kernels = subsolver == "network" or (subsolver == "auto" and suits_kernel(problem))
        everyone = np.arange(len(self._scenarios))
        self._batches = [
            batch
            for stage in problem.second_stages
            for _, batch in batches_for_many_plans(problem, stage, everyone, may_use_kernels, self._run)
        ]

    @property
    def probability(self) -> pd.Series:
        """By scenario."""
        return pd.Series(self._problem.probability, self._scenarios, name="probability", copy=True)

    @property
    def variables(self) -> pd.DataFrame:
        """The plan's variables, with the columns cost, lower, upper and integer."""
        columns = "cost", "lower", "upper", "integer"
        return pd.DataFrame({name: getattr(self._first, name) for name in columns}, self._plan_names)

    @property
    def constraints(self) -> Planes:
        """The first stage's own constraints, as planes that must not be positive. An equation gives two."""
        first = self._first
        form = self._problem.form
        names = np.tile(form.row_names[form.is_plan_row], 2)
        intercept = np.append(-first.row_upper, first.row_lower)
        matrix = first.matrix.toarray()
        is_limit = np.isfinite(intercept)
        rows = pd.Index(names[is_limit], name="constraint")
        return self._planes(rows, intercept[is_limit], np.vstack([matrix, -matrix])[is_limit])

    @property
    def unit_costs(self) -> pd.DataFrame:
        """The model's own linear costs of the second stage, as scenario x variable."""
        form = self._problem.form
        return pd.DataFrame(form.cost[:, form.plan_size :], self._scenarios, self._decision_names, copy=True)

    def reprice(self, costs: Any = None) -> None:
        """Evaluate with other linear costs from now on. Whatever is not named has the model's own cost.

        `costs` is a mapping or Series by second-stage variable, or any part of a table like `unit_costs`.
        """
        table = self._cost_table({} if costs is None else costs)
        stages = {
            stage: repriced_stage(self._problem, stage, table[:, stage.block.recourse_columns], self._run)
            for stage in dict.fromkeys(batch.stage for batch in self._batches)
        }
        self._batches = [batch.repriced(stages[batch.stage]) for batch in self._batches]

    def evaluate(self, plan: Any) -> PlanEvaluation:
        """Solve every scenario at `plan`: a result, values by variable, or an array in the order of `variables`.

        The plan need not meet the first stage's own bounds, constraints or integers.
        """
        values = self._plan_values(plan)
        # Ctrl-C ends a run for good, so each evaluation has its own. The warm starts pass from one to the next.
        run = Run(gap=self._run.gap, workers=self._run.workers, subproblems=self._run.subproblems)
        with run.active(is_orderly=False):
            found = run.map(lambda batch: self._solve(batch, batch.state_of(values), run), self._batches)
        solved = list(zip(self._batches, found, strict=True))
        costs = _total_costs(solved, len(self._scenarios))
        expected = math.inf if math.inf in costs else self._problem.probability @ costs
        return PlanEvaluation(
            pd.Series(values, self._plan_names, name="value"),
            pd.Series(costs, self._scenarios, name="cost"),
            float(self._first.cost @ values + expected),
            None
            if self._has_integers
            else (self._optimality_cuts(solved, costs), self._feasibility_cuts(solved)),
            _decisions=lambda: self._decisions(solved, costs),
        )

    def _solve(self, batch: Batch, state: Array, run: Run) -> Solutions:
        if self._has_integers:
            return _solve_with_integers(batch, state, run)
        size = 1.0
        if (
            batch.form.convex and not batch.on_network
        ):  # tangents need an absolute error, so the costs' size first
            rough = batch.solve(state, Accuracy(run.gap, math.inf), run.must_stop)
            below = (rough.intercept + rough.slope @ state)[np.isfinite(rough.cost)]
            size = max(size, float(np.abs(below).mean())) if len(below) else size
        found = batch.solve(state, Accuracy(run.gap, run.gap * size), run.must_stop)
        is_unproved = (found.cost == math.inf) & ~(found.intercept + found.slope @ state > 0)
        for row in np.flatnonzero(is_unproved):
            alone = batch.form.select(np.array([row]))
            if by_highs(alone, state, run).stop != "infeasible":
                raise SolverError(
                    f"The scenario '{self._scenarios[batch.scenarios][row]}' could not be solved."
                )
            # Its own limits contradict each other, so the cut  1 <= 0  holds for every feasible plan.
            if (alone.lower > alone.upper).any() or (alone.row_lower > alone.row_upper).any():
                found.intercept[row] = 1
                found.slope[row] = 0
        return found

    def _optimality_cuts(self, solved: list[tuple[Batch, Solutions]], costs: Array) -> Planes:
        intercept = np.zeros(len(costs))
        slope = np.zeros((len(costs), len(self._plan_names)))
        for batch, found in solved:
            intercept[batch.scenarios] += found.intercept
            slope[batch.scenarios, batch.stage.block.plan_columns] += found.slope
        is_finite = np.isfinite(costs)
        return self._planes(self._scenarios[is_finite], intercept[is_finite], slope[is_finite])

    def _feasibility_cuts(self, solved: list[tuple[Batch, Solutions]]) -> Planes:
        names = []
        intercepts = []
        slopes = []
        for batch, found in solved:
            is_cut = (found.cost == math.inf) & np.isfinite(found.intercept)
            slope = np.zeros((is_cut.sum(), len(self._plan_names)))
            slope[:, batch.stage.block.plan_columns] = found.slope[is_cut]
            # A Farkas ray has any length, and a master's solver has fixed tolerances.
            length = np.abs(slope).max(axis=1, initial=0)
            length = np.where(length > 0, length, np.abs(found.intercept[is_cut]))
            names += list(self._scenarios[batch.scenarios][is_cut])
            intercepts.append(found.intercept[is_cut] / length)
            slopes.append(slope / length[:, None])
        return self._planes(pd.Index(names, name="scenario"), np.concatenate(intercepts), np.vstack(slopes))

    def _decisions(self, solved: list[tuple[Batch, Solutions]], costs: Array) -> pd.DataFrame:
        table = np.zeros((len(costs), len(self._decision_names)))
        for batch, found in solved:
            table[batch.scenarios, batch.stage.block.recourse_columns] = batch.form.clip(found.decisions())
        table[~np.isfinite(costs)] = np.nan
        return pd.DataFrame(table, self._scenarios, self._decision_names)

    def _planes(self, rows: pd.Index, intercept: Array, slope: Array) -> Planes:
        return Planes(
            pd.Series(intercept, rows, name="intercept"), pd.DataFrame(slope, rows, self._plan_names)
        )

    def _plan_values(self, plan: Any) -> Array:
        names = list(self._plan_names)
        plan = plan.first_stage if isinstance(plan, Result) else plan
        if hasattr(plan, "keys"):
            values = overlay("plan", np.full(len(names), np.nan), plan, {"variable": names})
        else:
            try:
                values = np.array(plan, float)
            except (TypeError, ValueError):
                values = np.array(np.nan)
            if values.shape != (len(names),):
                raise InputError(
                    f"plan must give values by variable, or be {len(names)} numbers in their order."
                )
        if not np.isfinite(values).all():
            lacking = names[np.isfinite(values).argmin()]
            raise InputError(
                f"plan has no finite value for {lacking}. Give one for each first-stage variable."
            )
        return values

    def _cost_table(self, costs: Any) -> Array:
        """scenario x column, or one row while all scenarios have the same costs."""
        form = self._problem.form
        own = form.cost[:, form.plan_size :]
        variables = {"variable": list(self._decision_names)}
        if isinstance(costs, pd.DataFrame):
            table = overlay("costs", own, costs, {"scenario": list(self._scenarios), **variables})
        elif hasattr(costs, "keys"):
            is_named = self._decision_names.isin([str(name) for name in dict(costs)])
            table = np.where(is_named, overlay("costs", own[0], costs, variables), distinct(own))
        else:
            raise InputError(
                "costs must give numbers by second-stage variable, or be a table like unit_costs."
            )
        if not np.isfinite(table).all():
            lacking = self._decision_names[np.isfinite(table).all(axis=0).argmin()]
            raise InputError(f"costs has no finite value for {lacking}.")
        return table

    def __repr__(self) -> str:
        return f"<Recourse of '{self._problem.name}' with {len(self._scenarios)} scenarios>"


def _total_costs(solved: list[tuple[Batch, Solutions]], count: int) -> Array:
    """Each scenario's cost in all stages. To be infeasible in one outranks being unbounded in another."""
    costs = np.zeros(count)
    with np.errstate(invalid="ignore"):
        for batch, found in solved:
            costs[batch.scenarios] += found.cost
    return np.where(np.isnan(costs), math.inf, costs)


def _solve_with_integers(batch: Batch, state: Array, run: Run) -> Solutions:
    """Costs and decisions alone, one scenario at a time, so that each has its own verdict."""
    count = len(batch.form.probability)
    costs = np.empty(count)
    decisions = np.zeros((count, batch.form.recourse_size))
    for row in np.arange(count)[:, None]:
        alone = batch.form.select(row)
        solved = by_highs(alone, state, run)
        if solved.recourse is not None:
            decisions[row] = solved.recourse
            costs[row] = alone.objective(np.zeros_like(state), solved.recourse)
        elif solved.stop in ("infeasible", "unbounded"):
            costs[row] = math.inf if solved.stop == "infeasible" else -math.inf
        else:
            raise SolverError(f"A scenario could not be solved at this plan ({solved.stop}).")
    return Solutions(
        costs, np.full(count, -math.inf), np.zeros((count, len(state))), lambda: decisions, count
    )
