"""The equilibrium check of (11) and (12): could any hospital do better on its own?"""

import os

import numpy as np
import pandas as pd

from epistock.data.tabular.labels import escape_formula
from epistock.model.arrays import Array
from epistock.model.errors import InputError, SolverError, unknown
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.problem import Problem
from epistock.solvers.core.evaluation import by_highs
from epistock.solvers.core.run import Run, even_slices
from epistock.solvers.result import Result
from epistock.studies.daily import ratio
from epistock.studies.runner import medical_problem, new_run
from epistock.studies.study import Study
from epistock.studies.wording import at_most, described

_AMOUNTS = ("purchased", "donated", "from_stock")
_LEAST_TOLERANCE = 1e-9
"""A gain counts only above this share of the cost, even if the gap that was asked for is smaller."""
_ROUNDING = 1e-12
"""A gain below this share of a hospital's cost is rounding."""
_WRITTEN = 1e-6
"""Deliveries that were written to a file and read again may exceed a limit by this share."""
_NEAR_ZERO = 1e-9
"""An amount that was read from a file counts as zero if it is this close to it."""


def equilibrium(
    result: Result, deliveries: pd.DataFrame | str | os.PathLike[str] | None = None, *, progress: bool = True
) -> Study:
    """The most that each hospital could gain by changing its own deliveries, with the others' held fixed.

    By Proposition 3 that is nothing at an optimum. `deliveries` checks a dispatch of yours for the same
    plan instead: a table like `result.deliveries`, or a file like deliveries.csv. Missing rows are zero.
    """
    posed = medical_problem(result, "equilibrium")
    if reason := obstacle(posed):
        raise InputError(reason)
    storage = result.storage.to_numpy()
    given = result.delivery_arrays if deliveries is None else _read(deliveries, posed, storage)
    problem = posed.possible()
    given = Deliveries(*(each[posed.probability > 0] for each in given.arrays))

    plan = problem.plans.first_stage(storage)
    with new_run(result, "finding each hospital's best response", progress) as run:
        responses, bound = _best_responses(problem, plan, given, run)
    cost = problem.compiled.hospital_costs(problem.recourse_of(plan, given))
    best = problem.compiled.hospital_costs(responses)
    gains = np.where(cost - best > _ROUNDING * cost, cost - best, 0)
    expected = problem.probability @ cost
    gain = problem.probability @ gains
    margin = max(0.0, problem.probability @ best.sum(axis=1) - bound)
    assert result.objective is not None
    tolerance = max(result.settings["gap"], _LEAST_TOLERANCE) * max(1.0, abs(result.objective))
    most = float(gain.max())
    who = problem.instance.hospitals[gain.argmax()]
    table = pd.DataFrame(
        {
            "cost": expected,
            "best_response": expected - gain,
            "gain": gain,
            "gain_share": ratio(gain, expected),
            "largest_gain": gains.max(axis=0),
            "in_scenario": np.where(gains.any(axis=0), np.array(problem.scenario_names)[gains.argmax(0)], ""),
        },
        pd.Index(problem.instance.hospitals, name="hospital"),
    )
    verdict = (
        f"This is an equilibrium: no hospital could lower its expected cost by more than {at_most(most + margin)} "
        f"on its own (the gap asked for allows {tolerance:,.2f})."
        if most <= tolerance
        else f"This is no equilibrium: {who} could lower its expected cost by {most:,.2f} on its own."
    )
    return Study(
        title=f"Equilibrium check: {described(posed)}",
        numbers={"is_equilibrium": most <= tolerance, "max_gain": most, "max_gain_bound": most + margin},
        tables={"best_responses": table},
        notes=(verdict,),
        status=result.status,
        _captions={
            "best_responses": "Each hospital's expected cost F_i, and its best response to the others"
        },
    )


def obstacle(problem: Problem) -> str | None:
    """Why the equilibrium has no meaning in this problem, or None."""
    start = "The equilibrium (12) is defined for the plain medical model"
    if not isinstance(problem, MedicalProblem):
        return f"{start}, and '{problem.name}' has no hospitals."
    if problem.customize is not None:
        return f"{start}: a changed one does not say which hospital decides what. Leave customize out."
    if problem.is_extended:
        return (
            f"{start}, without stock on hand, storable supplies, lead times, packs, warehouses or a budget, "
            "and without lending, salvage, service levels or uncertain supply."
        )
    if not problem.is_risk_neutral:
        return f"{start}, in which each hospital minimises its expected cost. Give --risk none."
    return None


def _best_responses(problem: MedicalProblem, plan: Array, given: Deliveries, run: Run) -> tuple[Array, float]:
    """Every hospital's solution of (12), and a lower bound on the second-stage cost with all of them."""
    apart = problem.compiled.with_others_fixed(given)
    shares = even_slices(len(problem.scenarios), run.workers)
    found = run.map(lambda at: by_highs(apart.select(at), plan, run), shares)
    failed = [each for each in found if each.recourse is None]
    if failed:
        raise SolverError(f"HiGHS finds the best responses {failed[0].stop}. Check the scale of the data.")
    return np.concatenate([each.recourse for each in found]), sum(each.bound for each in found)


def _read(
    source: pd.DataFrame | str | os.PathLike[str], problem: MedicalProblem, storage: Array
) -> Deliveries:
    """A user's dispatch, joined by label and held to (6), (7), (8) and (10)."""
    case = problem.instance
    table = source
    if not isinstance(table, pd.DataFrame):
        try:
            table = pd.read_csv(os.fspath(source), dtype=str, keep_default_na=False, encoding="utf-8-sig")
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"Cannot read the deliveries '{source}' as UTF-8 CSV: {error}.") from None
    axes = {"scenario": problem.scenario_names, **case.axes("hospital", "supply", "day")}
    missing = [name for name in (*axes, *_AMOUNTS) if name not in table]
    if missing:
        raise InputError(f"deliveries has no column '{missing[0]}'. It needs those of deliveries.csv.")
    places = []
    for axis, labels in axes.items():
        position = {text: n for n, label in enumerate(labels) for text in (escape_formula(label), label)}
        found = table[axis].astype(str).map(position)
        if found.isna().any():
            label = table[axis][found.isna()].tolist()[0]
            raise InputError(f"deliveries: {unknown(axis, label, labels)}")
        places.append(found.to_numpy(int))
    is_repeated = table.duplicated(list(axes)).to_numpy()
    if is_repeated.any():
        row = is_repeated.argmax()
        raise InputError(f"deliveries, data row {row + 1}: this delivery is listed twice. Keep one row.")
    amounts = np.zeros((3, len(problem.scenarios), *case.shape))
    for n, name in enumerate(_AMOUNTS):
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float)
        is_bad = ~np.isfinite(values) | (values < -_NEAR_ZERO)
        if is_bad.any():
            row = is_bad.argmax()
            raise InputError(f"deliveries, data row {row + 1}, {name}: give a number of at least 0.")
        amounts[n][tuple(places)] = np.maximum(values, 0)
    limits = (
        ("purchases", amounts[0].sum(axis=1), case.purchase_limits, case.supplies, case.days),
        ("donations", amounts[1].sum(axis=1), case.donation_limits, case.supplies, case.days),
        ("withdrawals from stock", amounts[2].sum(axis=3), storage, case.hospitals, case.supplies),
    )
    for what, totals, limit, rows, columns in limits:
        is_over = totals > limit * (1 + _WRITTEN) + _NEAR_ZERO
        if is_over.any():
            k, r, c = np.argwhere(is_over)[0]
            raise InputError(
                f"The deliveries are not feasible: in scenario {problem.scenario_names[k]} the {what} for "
                f"{rows[r]}, {columns[c]} come to {totals[k, r, c]:,.10g}, above {limit[r, c]:,.10g}. Lower them."
            )
    return Deliveries(*amounts)
