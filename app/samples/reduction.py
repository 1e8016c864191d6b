"""Reduce any problem to fewer scenarios, and tell what that costs."""

import math
from collections.abc import Iterator

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import check_count
from epistock.model.medical.scenarios import check_memory
from epistock.model.two_stage.problem import Problem
from epistock.model.two_stage.selection import between, fast_forward, random_numbers, standardised
from epistock.solvers.result import Result
from epistock.studies.runner import Runner, scenario_costs
from epistock.studies.wording import amount, percent

_BYTES_PER_PAIR = 32


def reduced(problem: Problem, count: int, runner: Runner) -> tuple[Problem, str]:
    """The problem in `count` scenarios, and a sentence on its plan. Of several selections, the best plan's is kept."""
    count = check_count("reduce", count)
    problem = problem.possible()
    total = len(problem.scenario_names)
    if count >= total:
        return problem, f"There are only {total:,} scenarios, so all are kept."
    check_memory(total, _BYTES_PER_PAIR * total)
    best = runner.plan(problem)
    assert best.objective is not None
    sign = 1 if best.sense == "min" else -1
    results = {}
    for distance in _distances(best):
        fewer = problem.reduced(*fast_forward(distance, problem.probability, count))
        results[fewer] = runner.evaluate(problem, runner.plan(fewer).first_stage.to_numpy())

    def cost_of(fewer: Problem) -> float:
        objective = results[fewer].objective
        return math.inf if objective is None or results[fewer].misses_rows else sign * objective

    fewer = min(results, key=cost_of)
    cost = cost_of(fewer)
    if results[fewer].misses_rows:
        return fewer, f"The plan for these was tried on all {total:,} scenarios. {results[fewer].advice}"
    if cost == math.inf:
        return fewer, "The plan for these is infeasible in some of the others."
    loss = max(0, cost - sign * best.objective) / (abs(best.objective) or math.inf)
    verb, worse = ("costs", "more") if sign > 0 else ("earns", "less")
    effect = (
        f"On all {total:,} scenarios, the plan for these {count:,} {verb} {amount(sign * cost)}, which is "
        f"{percent(loss)} {worse} than the best plan's {amount(best.objective)}."
    )
    return fewer, " ".join([effect, *runner.caveats])


def _distances(best: Result) -> Iterator[Array]:
    """The problem's own distances, and one that also tells scenarios apart by what the best plan costs in them."""
    yield from best.problem.distances()
    measures = scenario_costs(best)[:, None], random_numbers(best.problem.form)
    yield between(np.hstack([standardised(each) for each in measures]))
