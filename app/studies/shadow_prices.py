"""What one more unit of each limit is worth."""

import numpy as np

from epistock.model.errors import InputError, SolverError
from epistock.model.two_stage.priced_limits import PricedLimits
from epistock.model.two_stage.problem import Feature, Problem
from epistock.model.two_stage.risk import CVaR
from epistock.solvers.core.evaluation import KERNEL_FROM, network_obstacle, suits_kernel
from epistock.solvers.core.prices import prices_of
from epistock.solvers.result import Result
from epistock.studies.runner import new_run, risk_weights, scenario_costs, solved
from epistock.studies.study import Study
from epistock.studies.wording import amount, described

_RATE = (
    "Each figure is the rate at which the objective improves as a limit is eased. Where the optimum "
    "has a kink, or meets one within the next unit, a whole unit gains less: `exact` solves again to tell."
)
_EXACT = "Each figure is what the objective gained when the problem was solved again with one unit more."
_APPROXIMATE = (
    "Each scenario keeps the weight that it has at this plan, so where the worst scenarios tie or change "
    "places they are approximate."
)
_HELD_FROM = 2e8
"""Above this estimate of `schur`'s work, solving again would take far longer than the rest of a report."""
_INSTANT_UP_TO = 5_000
"""HiGHS takes no time for an LP of this many variables, and tells the two sides of more kinks apart."""
_COUPLED_FROM = 20_000
"""One LP that risk, a budget or warehouses hold together is too slow for a report above this many variables."""
_CURVED_FROM = 10_000
"""HiGHS's tangents of a curved penalty are too slow for a report above this many variables."""
_LINEAR_FROM = 100_000
"""An LP of expected cost is too slow for HiGHS in a report above this many variables."""


def shadow_prices(result: Result, exact: bool = False, *, progress: bool = True) -> Study:
    """What one more unit of each limit would save, in expectation or by the risk measure.

    The figures come from the multipliers, and a whole unit never saves more than they say. With `exact`,
    each limit that binds is raised by one unit and the problem is solved again, which takes far longer.
    Integer first-stage variables stay as they are, and for a result of `evaluate` the whole plan does.
    """
    if Feature.INTEGER_RECOURSE in solved(result, "shadow_prices").problem.possible().features:
        raise InputError(
            "A problem with integer variables in its second stage has no shadow prices. "
            "Change a limit and solve again instead."
        )
    return _study(result, result.is_evaluation, exact, progress)


def quick_prices(result: Result) -> Study | None:
    """The shadow prices that can be had without solving a large problem again, if any."""
    problem = result.problem.possible()
    limits = problem.priced_limits(result._solution, holds_plan=False)
    size = problem.recourse_count
    is_averse = not problem.is_risk_neutral
    holds_plan = result.is_evaluation
    if limits.is_by_case and not (is_averse and problem.form.expected):
        is_quick = suits_kernel(problem) or size <= KERNEL_FROM
        holds_plan |= size * min(problem.sizes["hospitals"], problem.sizes["days"]) > _HELD_FROM
        holds_plan |= (is_averse or limits.is_coupled) and size > _COUPLED_FROM
    elif problem.form.convex:
        is_quick = size <= _CURVED_FROM
    else:
        is_quick = size <= (_COUPLED_FROM if is_averse else _LINEAR_FROM)
    if not is_quick or Feature.INTEGER_RECOURSE in problem.features:
        return None
    return _study(result, holds_plan, exact=False, progress=False)


def _study(result: Result, holds_plan: bool, exact: bool, progress: bool) -> Study:
    problem = result.problem.possible()
    _check_expected_rows(result, problem)
    is_by_case = problem.priced_limits(result._solution, holds_plan).is_by_case
    # A service level holds under the true probabilities, so a risk measure cannot replace them.
    keeps_levels = bool(problem.form.expected) and (exact or not problem.is_risk_neutral)
    on_network = is_by_case and not keeps_levels and _takes_kernel(result, problem)
    # Rows that state the risk join all scenarios in one LP, which is too slow for the quick ways.
    is_quick = is_by_case and not (exact or keeps_levels) and (on_network or holds_plan)
    risk = None if is_quick else _linear_risk(problem)

    priced = problem if risk else _weighted(result, problem, keeps_all=not is_by_case)
    if on_network and problem.form.expected:  # the kernels take scenarios apart, so the levels become costs
        priced = priced.priced(result.service["implied_penalty"].to_dict())
    limits = priced.priced_limits(result._solution, holds_plan)
    with new_run(result, "finding shadow prices", progress) as run:
        prices = prices_of(priced, limits, run, risk=risk, on_network=on_network, exact=exact)
    tables, captions, numbers = limits.tables(prices)

    notes = [_EXACT if exact else _RATE, *_plan_notes(result, limits)]
    if "money" in numbers:
        notes.append(f"One more unit of money in the budget saves {amount(numbers['money'])}, net of itself.")
    if problem.risk and not problem.is_risk_neutral:
        note = f"These are savings in the objective under {problem.risk.name}."
        notes.append(note if risk else f"{note} {_APPROXIMATE}")
    return Study(
        title=f"Shadow prices: {described(result.problem)}",
        numbers=numbers,
        tables=tables,
        notes=tuple(notes),
        status=result.status,
        _captions=captions,
    )


def _check_expected_rows(result: Result, problem: Problem) -> None:
    if result.misses_rows:
        raise SolverError(f"A plan that breaks a constraint has no shadow prices. {result.advice}")
    if problem.form.expected and not (problem.is_risk_neutral or _linear_risk(problem)):
        raise SolverError(
            "With a service level, shadow prices need an expected cost, or CVaR of a linear one. "
            "Change a limit and solve again instead."
        )


def _takes_kernel(result: Result, problem: Problem) -> bool:
    """Whether the compiled kernels pay or are loaded already, and can give every row its multiplier."""
    is_loaded = result.solver == "schur" and (problem.form.convex or problem.recourse_count > _INSTANT_UP_TO)
    if not (is_loaded or suits_kernel(problem)):
        return False
    if network_obstacle(problem):
        return False
    return all(part.network.has_every_row for part in problem.second_stages)


def _linear_risk(problem: Problem) -> CVaR | None:
    """The problem's measure, if rows of an LP can state it."""
    risk = problem.risk
    return risk if type(risk) is CVaR and not (problem.is_risk_neutral or problem.form.convex) else None


def _weighted(result: Result, problem: Problem, keeps_all: bool) -> Problem:
    """A plain expected cost, under the weights that the risk measure gives the scenarios at the result's plan.

    A scenario without weight is dropped unless `keeps_all`, for its constraints' sake.
    """
    if problem.is_risk_neutral:
        return problem
    weights = risk_weights(problem, scenario_costs(result))
    counted = np.flatnonzero((weights > 0) | keeps_all)
    return problem.reweighted(counted, weights[counted]).with_risk(None)


def _plan_notes(result: Result, limits: PricedLimits) -> list[str]:
    """A note if the prices are not simply those at the result's own plan."""
    if limits.holds_plan:
        return ["The given plan is held fixed." if result.is_evaluation else "The plan is held fixed."]
    if limits.original.integer.any():
        return [limits.held_integers]
    if result.status != "optimal":
        return [f"These are the prices at the optimum, which this run ({result.status}) did not reach."]
    return []
