"""The certificate: make a backend's candidate feasible, and recompute its cost from the compiled model."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.problem import Feature, Problem
from epistock.model.two_stage.solution import Packed, RecourseTable, Tile
from epistock.solvers.backend import Candidate, Stop
from epistock.solvers.core.batch import Batch
from epistock.solvers.core.batching import batches_for_one_plan
from epistock.solvers.core.deadline import Deadline, DeadlineError
from epistock.solvers.core.evaluation import PASSES_OF_A_SEARCH, Solved
from epistock.solvers.core.run import Run
from epistock.solvers.core.tie_breaking import fairest, trimmed
from epistock.solvers.pricing.mixing import missed_rows, mixed
from epistock.solvers.pricing.pools import rows_of

T = TypeVar("T")

_PACKED_FROM = 100_000_000
"""A recourse with more numbers than this is stored without its zeros."""
_REHEARSED_BATCHES = 3
_PATIENCE_SECONDS = 0.2
"""How long after the deadline a batch may take to end by itself."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Certified(Candidate):
    """A feasible solution and its true cost, over all ranks. `recourse` is this rank's."""

    recourse: RecourseTable
    costs: dict[str, float]
    """The parts of the expected cost."""
    risk: dict[str, float]
    """With a risk measure, the objective and the measure's own figures."""
    bound: float
    """A lower bound on the cost of this plan. It is -inf unless the recourse was found here."""
    is_fair: bool
    multipliers: Array = field(default_factory=lambda: np.zeros(0))
    """Those of the expected rows, with the plan held. It is inf for a row that the plan cannot meet."""

    @property
    def misses_rows(self) -> bool:
        """Whether it only comes as near to some expected row as its plan allows. It is then no solution."""
        return bool(np.isinf(self.multipliers).any())


class _Checked(NamedTuple):
    tile: Tile
    costs: dict[str, float]
    """The expected second-stage cost under the key "", and its named parts."""
    by_scenario: Array
    bound: float
    is_priced: bool
    is_fair: bool
    usage: Array | float
    """Its share of the left side of each expected row."""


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
    tied = [batch for batch in work if len(rows_of(problem, batch.stage))]
    free = [batch for batch in work if batch not in tied]
    answers = run.map(lambda batch: _check(batch, plan, given, candidate.is_priced, fair, deadline), free)
    checked = _all_checked(answers, run)
    if isinstance(checked, str):
        return checked
    multipliers = np.zeros(0)
    error = 0.0
    if form.expected:
        found = _check_tied(problem, tied, plan, given, _totals(problem, plan, checked), fair, run, deadline)
        if isinstance(found, str):
            return found
        more, multipliers, error = found
        checked += more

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
        recourse=RecourseTable((len(form.probability), form.recourse_size), [each.tile for each in checked]),
        is_priced=all(run.comm.gather(all(each.is_priced for each in checked))),
        costs=costs,
        risk=risk,
        bound=bound - error,
        multipliers=multipliers,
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
    passes = PASSES_OF_A_SEARCH if problem.form.expected else 1
    return passes * float(np.median(seconds)) * len(work)  # the median leaves out the loading of a kernel


def _plan_of(candidate: Candidate, form: MatrixForm) -> Array:
    plan = np.array(candidate.plan, float).ravel()
    if plan.size != form.plan_size or not np.isfinite(plan).all():
        raise SolverError(f"The backend's plan must be {form.plan_size} finite numbers; it has {plan.size}.")
    return plan


def _recourse_of(candidate: Candidate, problem: Problem) -> RecourseTable | None:
    given = candidate.recourse
    if given is None or isinstance(given, RecourseTable):
        return given
    form = problem.form
    count = len(form.probability)
    values = problem.as_recourse(given)
    return RecourseTable(
        (count, form.recourse_size), [Tile(np.arange(count), np.arange(values.shape[1]), values)]
    )


def _all_checked(answers: list[_Checked | Stop], run: Run) -> list[_Checked] | Stop:
    """The answers, unless one on any rank is a stop."""
    stops = {stop for each in run.comm.gather([a for a in answers if isinstance(a, str)]) for stop in each}
    if stops:  # a plan is unbounded only if nothing else is wrong with it
        return "infeasible" if "infeasible" in stops else min(stops - {"unbounded"} or stops)
    return [answer for answer in answers if not isinstance(answer, str)]


def _check_tied(
    problem: Problem,
    tied: list[Batch],
    plan: Array,
    given: RecourseTable | None,
    other_cost: Array,
    fair: bool,
    run: Run,
    deadline: Deadline,
) -> tuple[list[_Checked], Array, float] | Stop:
    """The batches that expected rows tie together, the rows' multipliers, and the error of the search for those."""
    is_integer = any(run.comm.gather(Feature.INTEGER_RECOURSE in problem.features))
    # Whole numbers cannot be mixed.
    found = "residual_test" if is_integer else mixed(problem, plan, tied, other_cost, fair, run, deadline)

    def check(batch: Batch) -> _Checked | Stop:
        state = batch.state_of(plan)
        if not isinstance(found, str):
            return _added_up(batch, state, found.solved[batch], True, found.is_fair)
        assert isinstance(batch.scenarios, slice)
        solved = given and _verified(
            batch, state, given.take(batch.stage.block.recourse_columns, batch.scenarios)
        )
        return _added_up(batch, state, solved, False, False) if solved else found

    checked = _all_checked(run.map(check, tied), run)
    if isinstance(checked, str):
        return checked
    is_missed = missed_rows(problem, sum(each.usage for each in checked), run)
    if isinstance(found, str):
        return found if is_missed.any() else (checked, np.full(len(is_missed), np.nan), 0.0)
    if (is_missed & ~found.is_raised).any():
        return "residual_test"
    return checked, np.where(is_missed, np.inf, found.multipliers), found.error


def _totals(problem: Problem, plan: Array, checked: list[_Checked]) -> Array:
    """What the plan and these batches cost in each of this rank's scenarios."""
    totals = problem.form.cost[:, : len(plan)] @ plan
    for each in checked:
        totals[each.tile.scenarios] += each.by_scenario
    return totals


def _under_risk(
    problem: Problem, plan: Array, checked: list[_Checked], error: float, run: Run
) -> tuple[dict[str, float], float]:
    """The measure's figures, and a bound on its value if the expected cost is at most `error` too high."""
    assert problem.risk
    totals = _totals(problem, plan, checked)
    totals, probability = (np.concatenate(run.comm.gather(mine)) for mine in (totals, problem.probability))
    weights = problem.risk.checked_weights(totals, probability)
    figures = {"objective": float(weights @ totals), **problem.risk.figures(totals, probability)}
    return figures, figures["objective"] - max(error, 0) * (weights / probability).max()


def _check(
    batch: Batch, plan: Array, given: RecourseTable | None, is_priced: bool, fair: bool, deadline: Deadline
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
    is_fair = False
    if fair and solved.recourse is not None:
        with suppress(DeadlineError):
            solved = solved._replace(
                recourse=_in_time(batch.run.must_return, fairest, batch, state, solved.recourse)
            )
            is_fair = True
    return _added_up(batch, state, solved, is_priced, is_fair)


def _added_up(batch: Batch, state: Array, solved: Solved, is_priced: bool, is_fair: bool) -> _Checked | Stop:
    """Trim a feasible recourse, and add up its costs and its usage of the expected rows."""
    form = batch.form
    columns = batch.stage.block.recourse_columns
    recourse = solved.recourse
    assert isinstance(batch.scenarios, slice)
    if recourse is None:
        return solved.stop or "residual_test"
    if batch.shortfalls and not solved.is_trimmed:
        with suppress(DeadlineError):
            recourse = _in_time(batch.run.must_return, trimmed, batch, state, recourse, solved.is_wasteful)

    by_scenario = batch.costs(recourse)
    costs = {"": float(form.probability @ by_scenario)}
    for name, cost in batch.stage.costs.items():
        cost = cost.select(batch.scenarios)
        costs[name] = form.probability @ (cost.objective(np.zeros_like(state), recourse) - cost.constant)
    is_huge = len(batch.problem.probability) * batch.problem.form.recourse_size > _PACKED_FROM
    scenarios = np.arange(batch.scenarios.start, batch.scenarios.stop)
    tile = Tile(scenarios, columns, Packed(recourse) if is_huge else recourse)
    rows = batch.problem.form.expected
    usage = rows.usage[:, columns] @ (form.probability @ recourse) if rows else 0.0
    return _Checked(tile, costs, by_scenario, solved.bound, is_priced, is_fair, usage)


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
