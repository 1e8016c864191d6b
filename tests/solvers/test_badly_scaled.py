"""Badly scaled problems, whose status, objective and bound are checked against an exact rational LP.

For a long run, `python tests/solvers/test_badly_scaled.py COUNT [FIRST_SEED [SOLVER]]` prints the false
answers, crashes and stalls of each backend. The backends take turns, unless one is named.
"""

import math
import sys
import time
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parent.parent))  # for a run as a script

from exact_lp import ExactLp, exact

import epistock
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.problem import MatrixProblem
from support import small_case, solve

COSTS, AMOUNTS = (-6, 8), (-3, 10)
"""The ranges, as powers of ten."""
GAP = 1e-6
MOST_ITERATIONS = {"ph": 30, "mpisppy": 9, "phm": 60}
"""Hedging may need thousands of iterations, and what it reports after a few must be just as true."""


class Draws:
    """Numbers of one digit, as people write them, so that ties are common."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.spread = self.rng.choice([1, 3, 14])
        self.centres = {span: self.rng.integers(*span) for span in (COSTS, AMOUNTS)}

    def chance(self, share, *shape):
        return self.rng.random(shape) < share

    def numbers(self, span, *shape, zeros=0.1):
        """Around this problem's own magnitude, but for a fat tail that reaches over the whole span."""
        low, high = (
            max(span[0], self.centres[span] - self.spread),
            min(span[1], self.centres[span] + self.spread),
        )
        powers = np.where(
            self.chance(0.1, *shape), self.rng.integers(*span, shape), self.rng.integers(low, high, shape)
        )
        return np.where(self.chance(zeros, *shape), 0.0, self.digits(powers))

    def digits(self, powers):
        leading = self.rng.choice([1, 1, 2, 3, 5, 7, 10], np.shape(powers))
        return np.vectorize(lambda digit, power: float(f"{digit}e{power}"), [float])(leading, powers)

    def limits(self, *shape, absent=0.3):
        """An absent limit is written as inf, or as a huge number."""
        none = self.rng.choice([np.inf, np.inf, 1e12])
        return np.where(self.chance(absent, *shape), none, self.numbers(AMOUNTS, *shape))

    def probability(self, count):
        weights = self.digits(np.where(self.chance(0.2, count), -5, 0))
        return weights / weights.sum()


def medical(seed):
    """A medical problem of one supply, and its optimum."""
    draw = Draws(seed)
    hospitals, days, count = (int(n) for n in draw.rng.integers([1, 1, 2], [3, 4, 4]))
    case = small_case(
        hospitals,
        days,
        kinds=[str(draw.rng.choice(["consumable", "reusable", "backlog"]))],
        distance_km=draw.digits(np.zeros(hospitals, int)),
        transport_per_km=draw.numbers(COSTS, 1, zeros=0.3),
        storage_limit=draw.limits(1),
        reserve_prices=draw.numbers(COSTS, hospitals, 1),
        penalties=draw.numbers(COSTS, hospitals, 1),
        capacities=draw.limits(hospitals, 1),
        prices=draw.numbers(COSTS, 1, days),
        purchase_limits=draw.limits(1, days),
        donation_limits=draw.limits(1, days, absent=0.1),
    )
    scenarios = epistock.Scenarios.of(
        case, draw.numbers(AMOUNTS, count, hospitals, days), draw.probability(count)
    )

    lp, kind, each = ExactLp(), case.kinds[0], range(hospitals)
    stored = [lp.variable(exact(case.reserve_prices[i, 0]), upper=case.capacities[i, 0]) for i in each]
    lp.require([(1, x) for x in stored], upper=case.storage_limit[0])
    for chance, patients in zip(map(exact, scenarios.probability), scenarios.patients, strict=True):
        bought, given, drawn = {}, {}, {}
        for i in each:
            transport = exact(case.distance_km[i]) * exact(case.transport_per_km[0])
            for t in range(days):
                bought[i, t] = lp.variable(chance * (transport + exact(case.prices[0, t])))
                given[i, t], drawn[i, t] = lp.variable(chance * transport), lp.variable()
                unmet = lp.variable(chance * exact(case.penalties[i, 0]))
                counted = [t] if kind == "consumable" else range(t + 1)
                cover = [(1, source[i, day]) for source in (bought, given, drawn) for day in counted]
                need = sum(map(exact, patients[i, 0 if kind == "backlog" else t : t + 1]))
                lp.require([(1, unmet), *cover], lower=need)
            lp.require([(1, stored[i]), *((-1, drawn[i, t]) for t in range(days))], lower=0)
        for t in range(days):
            lp.require([(1, bought[i, t]) for i in each], upper=case.purchase_limits[0, t])
            lp.require([(1, given[i, t]) for i in each], upper=case.donation_limits[0, t])
    return epistock.problem(case, scenarios=scenarios), lp.minimum()


def general(seed):
    """A problem with any signs, free columns and tiny or huge coefficients, and its optimum."""
    draw = Draws(seed)
    rng = draw.rng
    size, extra, height, count = (int(n) for n in rng.integers([1, 1, 1, 2], [4, 4, 4, 4]))
    width = size + extra

    def signs(negative, *shape):
        return np.where(draw.chance(negative, *shape), -1.0, 1.0)

    def coefficients(*shape):
        powers = np.where(draw.chance(0.15, *shape), rng.integers(-13, 9, shape), rng.integers(-1, 1, shape))
        return signs(0.35, *shape) * draw.digits(powers)

    def varied(first, others):
        return np.where(draw.chance(0.2, *first.shape), others, first)

    matrix = varied(coefficients(height, width), coefficients(count, height, width)) * draw.chance(
        0.65, height, width
    )
    cost = signs(0.25, width) * varied(draw.numbers(COSTS, width), draw.numbers(COSTS, count, width))
    lower, upper = np.where(draw.chance(0.1, width), -np.inf, 0.0), draw.limits(width, absent=0.5)
    sides, sense = draw.numbers(AMOUNTS, count, height), rng.choice(list("<>="), height, p=[0.4, 0.45, 0.15])
    integer = np.zeros(width, bool)
    if draw.chance(0.7):  # a shortfall at a price makes most problems feasible
        short = np.eye(height)[:, sense != "<"]
        added = short.shape[1]
        matrix = np.concatenate([matrix, np.broadcast_to(short, (count, height, added))], axis=2)
        cost = np.hstack([cost, np.tile(draw.numbers(COSTS, added, zeros=0), (count, 1))])
        lower, upper = np.append(lower, np.zeros(added)), np.append(upper, np.full(added, np.inf))
        integer, width = np.zeros(width + added, bool), width + added
    if draw.chance(0.3):  # a binary column switches another one on, through a big M
        switch, switched = rng.choice(size + extra, 2, replace=False)
        link = np.zeros((count, 1, width))
        link[..., switch], link[..., switched] = -(10.0 ** rng.integers(3, 13)), 1
        matrix, sides = np.concatenate([matrix, link], axis=1), np.hstack([sides, np.zeros((count, 1))])
        sense, integer[switch], lower[switch], upper[switch] = np.append(sense, "<"), True, 0, 1
    rows, columns = np.nonzero(matrix.any(axis=0))
    form = MatrixForm(
        plan_size=size,
        probability=draw.probability(count),
        constant=np.zeros(count),
        cost=cost * np.ones((count, 1)),
        lower=np.tile(lower, (count, 1)),
        upper=np.tile(upper, (count, 1)),
        integer=integer,
        entry_rows=rows,
        entry_columns=columns,
        entry_values=matrix[:, rows, columns],
        row_lower=np.where(sense == "<", -np.inf, sides),
        row_upper=np.where(sense == ">", np.inf, sides),
        column_names=np.array([f"v{j}" for j in range(width)]),
        row_names=np.array([f"r{i}" for i in range(len(sense))]),
    )

    lp, chances = ExactLp(), [exact(chance) for chance in form.probability]

    def column(j, scenarios):
        expected = sum(chances[k] * exact(form.cost[k, j]) for k in scenarios)
        return lp.variable(expected, lower[j], upper[j], integer[j])

    plan = [column(j, range(count)) for j in range(size)]
    for k in range(count):
        variables = plan + [column(j, [k]) for j in range(size, width)]
        for row, low, high in zip(matrix[k], form.row_lower[k], form.row_upper[k], strict=True):
            lp.require(list(zip(map(exact, row), variables, strict=True)), low, high)
    return MatrixProblem(f"seed {seed}", form, [str(k) for k in range(count)]), lp.minimum()


def trial(seed, solver=None):
    """Solve the problem of this seed. Returns the solver whose turn it was, a verdict and the details."""
    problem, optimum = (general if seed % 2 else medical)(seed)
    backends = epistock.backends()
    able = [
        "auto",
        *(name for name, each in backends.items() if problem.features <= each.handles and each.is_installed),
    ]
    solver = solver or able[seed // 2 % len(able)]
    if solver not in able:
        return solver, "refused", ""
    try:
        options = {"max_iterations": MOST_ITERATIONS.get(solver, 200)}
        result = solve(problem, solver=solver, gap=GAP, options=options, workers=1, time_limit=60)
    except Exception as error:
        return solver, "crash", repr(error)
    details = f"{result.status}, objective {result.objective}, bound {result.lower_bound}, optimum {optimum}"
    room = GAP * max(1, abs(optimum)) if math.isfinite(optimum) else 0
    is_false = (
        (result.status == "infeasible" and optimum != math.inf)
        or (result.status == "unbounded" and optimum != -math.inf)
        or (result.status == "optimal" and result.objective > optimum + 2 * room)
        or (result.objective is not None and result.objective < optimum - room)
        or (result.lower_bound is not None and result.lower_bound > optimum + room)
    )
    if is_false or result.status in ("optimal", "infeasible", "unbounded"):
        return solver, "false" if is_false else "right", details
    return solver, "cut short" if result.status == "iteration_limit" else "stall", details


@pytest.mark.parametrize("first", range(0, 150, 50))
def test_no_status_is_false_and_nothing_crashes(first):
    trials = {seed: trial(seed) for seed in range(first, first + 50)}
    assert not {seed: found for seed, found in trials.items() if found[1] in ("false", "crash")}
    assert sum(verdict == "right" for _, verdict, _ in trials.values()) >= 40


def main(count, first=0, solver=None):
    """Print every trial that went wrong, then a table by backend. Returns whether any was false or crashed."""
    warnings.simplefilter("error", RuntimeWarning)
    verdicts, table = ("right", "false", "crash", "stall", "cut short"), defaultdict(Counter)
    for seed in range(int(first), int(first) + int(count)):
        started = time.process_time()
        name, verdict, details = trial(seed, solver)
        table[name].update({verdict: 1, "seconds": time.process_time() - started})
        if verdict in ("false", "crash", "stall"):
            print(f"{verdict}: seed {seed}, {name}: {details}", flush=True)
    print(f"{'':8}" + "".join(f"{title:>10}" for title in (*verdicts, "seconds")))
    for name, counts in table.items():
        print(f"{name:8}" + "".join(f"{counts[title]:10.0f}" for title in (*verdicts, "seconds")))
    return any(counts["false"] or counts["crash"] for counts in table.values())


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
