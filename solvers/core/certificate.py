"""The certificate: make a backend's candidate feasible, and recompute its cost from the compiled model."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.problem import Problem
from epistock.model.two_stage.solution import Packed, Recourse, Tile
from epistock.solvers.backend import Candidate, Stop
from epistock.solvers.core.batch import Batch
from epistock.solvers.core.batching import batches_for_one_plan
from epistock.solvers.core.deadline import Deadline, DeadlineError
from epistock.solvers.core.evaluation import Solved
from epistock.solvers.core.run import Run
from epistock.solvers.core.tie_breaking import fairest, trimmed

T = TypeVar("T")

_PACKED_FROM = 100_000_000
"""A recourse with more numbers than this is stored without its zeros."""
_REHEARSED_BATCHES = 3
_PATIENCE_SECONDS = 0.2
"""How long after the deadline a batch may take to end by itself."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Certified(Candidate):
    """A feasible solution and its true cost, over all ranks. `recourse` is this rank's."""

    recourse: Recourse
    costs: dict[str, float]
    """The parts of the expected cost."""
    risk: dict[str, float]
    """With a risk measure, the objective and the measure's own figures."""
    bound: float
    """A lower bound on the cost of this plan. It is -inf unless the recourse was found here."""
    is_fair: bool


class _Checked(NamedTuple):
    tile: Tile
    costs: dict[str, float]
    """The expected second-stage cost under the key "", and its named parts."""
    by_scenario: Array
    bound: float
    is_priced: bool
    is_fair: bool


def certify(
    problem: Problem, candidate: Candidate, run: Run, fair: bool = False, deadline: Deadline | None = None
) -> Certified | Stop:
    """The candidate as a solution of `problem`, or the reason why its plan is none. This is collective.

    The search for a recourse ends at the `deadline`, by default with the run's overtime.
    """
    deadline = deadline or run.must_return
    form = problem.form
    plan = _plan_of(candidate, form)
    lows, highs = zip(*run.comm.gather(form.plan_bounds), strict=True)
    plan = run.comm.broadcast(
        problem.repair_plan(form, np.clip(plan, np.max(lows, axis=0), np.min(highs, axis=0)))
    )
    if not all(run.comm.gather(form.first_stage().is_feasible(plan))):
        return "infeasible"

    given = _recourse_of(candidate, problem)
    work = batches_for_one_plan(problem, run, for_barrier=fair)
    answers = run.map(lambda batch: _check(batch, plan, given, candidate.is_priced, fair, deadline), work)
    stops = {stop for each in run.comm.gather([a for a in answers if isinstance(a, str)]) for stop in each}
    if stops:  # a plan is unbounded only if nothing else is wrong with it
        return "infeasible" if "infeasible" in stops else min(stops - {"unbounded"} or stops)

    checked = [answer for answer in answers if not isinstance(answer, str)]
    plan_cost = _plan_cost(form, plan)
    mine = {
        name: _plan_cost(cost, plan) + form.probability @ cost.constant
        for name, cost in problem.named_costs.items()
    }
    named: Counter[str] = Counter()
    for costs in run.comm.sum([mine, *(each.costs for each in checked)]):
        named.update(costs)
    second_stage = named.pop("")
    costs = problem.name_costs(run.comm.sum(plan_cost), second_stage, {k: float(v) for k, v in named.items()})
    cost = sum(costs.values())
    bound = run.comm.sum(plan_cost + sum(each.bound for each in checked))
    risk, bound = _under_risk(problem, plan, checked, cost - bound, run) if problem.risk else ({}, bound)
    return Certified(
        plan,
        risk.get("objective", cost),
        recourse=Recourse((len(form.probability), form.recourse_size), [each.tile for each in checked]),
        is_priced=all(run.comm.gather(all(each.is_priced for each in checked))),
        costs=costs,
        risk=risk,
        bound=bound,
        is_fair=all(run.comm.gather(all(each.is_fair for each in checked))),
    )


def seconds_to_certify(problem: Problem, candidate: Candidate, run: Run) -> float:
    """About how long `certify` would take on this rank, from a rehearsal on a few batches."""
    plan = _plan_of(candidate, problem.form)
    work = batches_for_one_plan(problem, run)
    given = _recourse_of(candidate, problem)
    rehearsed = work[:: max(1, len(work) // _REHEARSED_BATCHES)]
    seconds = []
    for batch in rehearsed:
        start = run.elapsed
        _check(batch, plan, given, candidate.is_priced, False, run.must_stop)
        seconds.append(run.elapsed - start)
    return float(np.median(seconds)) * len(work)  # the median leaves out the loading of a kernel


def _plan_of(candidate: Candidate, form: MatrixForm) -> Array:
    plan = np.array(candidate.plan, float).ravel()
    if plan.size != form.plan_size or not np.isfinite(plan).all():
        raise SolverError(f"The backend's plan must be {form.plan_size} finite numbers; it has {plan.size}.")
    return plan


def _recourse_of(candidate: Candidate, problem: Problem) -> Recourse | None:
    given = candidate.recourse
    if given is None or isinstance(given, Recourse):
        return given
    form = problem.form
    count = len(form.probability)
    values = problem.as_recourse(given)
    return Recourse((count, form.recourse_size), [Tile(np.arange(count), np.arange(values.shape[1]), values)])


def _under_risk(
    problem: Problem, plan: Array, checked: list[_Checked], error: float, run: Run
) -> tuple[dict[str, float], float]:
    """The measure's figures, and a bound on its value if the expected cost is at most `error` too high."""
    assert problem.risk
    totals = problem.form.cost[:, : len(plan)] @ plan
    for each in checked:
        totals[each.tile.scenarios] += each.by_scenario
    totals, probability = (np.concatenate(run.comm.gather(mine)) for mine in (totals, problem.probability))
    weights = problem.risk.checked_weights(totals, probability)
    figures = {"objective": float(weights @ totals), **problem.risk.figures(totals, probability)}
    return figures, figures["objective"] - max(error, 0) * (weights / probability).max()


def _check(
    batch: Batch, plan: Array, given: Recourse | None, is_priced: bool, fair: bool, deadline: Deadline
) -> _Checked | Stop:
    """Get a feasible recourse, break its ties, and add up its costs."""
    form = batch.form
    columns = batch.stage.block.recourse_columns
    state = batch.state_of(plan)
    assert isinstance(batch.scenarios, slice)
    # The network simplex finds exact and trimmed deliveries in less time than it takes to trim others.
    prefers_own = batch.on_network and batch.shortfalls and not (form.convex or fair)
    solved = _cheapest(batch, state, deadline) if prefers_own else None
    if solved and solved.recourse is not None:
        is_priced = True
    elif given and (verified := _verified(batch, state, given.take(columns, batch.scenarios))):
        solved = verified
    else:
        solved = solved or _cheapest(batch, state, deadline)
        is_priced = True
    if solved.stop in ("time_limit", "interrupted"):  # to deliver nothing is often feasible
        solved = _verified(batch, state, np.zeros((len(form.probability), len(columns)))) or solved
        is_priced = False
    if solved.recourse is None:
        return solved.stop or "residual_test"

    recourse = solved.recourse
    is_fair = False
    with suppress(DeadlineError):
        if fair:
            recourse = _in_time(batch.run.must_return, fairest, batch, state, recourse)
            is_fair = True
        if batch.shortfalls and not solved.is_trimmed:
            recourse = _in_time(batch.run.must_return, trimmed, batch, state, recourse)

    by_scenario = batch.costs(recourse)
    costs = {"": float(form.probability @ by_scenario)}
    for name, cost in batch.stage.costs.items():
        cost = cost.select(batch.scenarios)
        costs[name] = form.probability @ (cost.objective(np.zeros_like(state), recourse) - cost.constant)
    is_huge = len(batch.problem.probability) * batch.problem.form.recourse_size > _PACKED_FROM
    scenarios = np.arange(batch.scenarios.start, batch.scenarios.stop)
    tile = Tile(scenarios, columns, Packed(recourse) if is_huge else recourse)
    return _Checked(tile, costs, by_scenario, solved.bound, is_priced, is_fair)


def _cheapest(batch: Batch, state: Array, deadline: Deadline) -> Solved:
    try:
        if batch.is_warm:  # watching it would take a third as long
            deadline.check()
            return batch.decide(state, deadline)
        return _in_time(deadline, batch.decide, state, deadline)
    except DeadlineError as error:
        return Solved(None, stop=error.reason)


def _verified(batch: Batch, state: Array, recourse: Array) -> Solved | None:
    if np.isnan(recourse).any():
        return None
    recourse, holds = batch.verify(state, recourse)
    return Solved(recourse) if holds.all() else None


def _in_time(deadline: Deadline, function: Callable[..., T], *arguments: object) -> T:
    deadline.check()
    return deadline.wait_for(lambda: function(*arguments), _PATIENCE_SECONDS)


def _plan_cost(form: MatrixForm, plan: Array) -> float:
    return float(form.probability @ form.cost[:, : form.plan_size] @ plan)
