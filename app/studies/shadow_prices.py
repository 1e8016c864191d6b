"""What one more unit of each limit is worth."""

import numpy as np
import pandas as pd

from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.matrix_form import Block, named
from epistock.solvers.core.evaluation import KERNEL_FROM, suits_kernel
from epistock.solvers.core.run import Run
from epistock.solvers.phm.paper_model import difference_from_paper
from epistock.solvers.result import Result
from epistock.studies.runner import new_run, solved
from epistock.studies.sensitivity import Sensitivity, each_block, limit_prices
from epistock.studies.study import Study
from epistock.studies.wording import described

_RATE = (
    "Each figure is the rate at which the expected objective improves as a limit is eased. Where the optimum "
    "has a kink, or meets one within the next unit, a whole unit gains less: `exact` solves again to tell."
)
_EXACT = (
    "Each figure is what the expected objective gained when the problem was solved again with one unit more."
)
_HELD_FROM = 2e8
"""Above this estimate of `schur`'s work, solving again would take far longer than the rest of a report."""
_NOISE = 1e-6
"""A price below this share of the supply's dearest delivery is the solver's tolerance."""


def shadow_prices(result: Result, exact: bool = False, *, progress: bool = True) -> Study:
    """What one more unit of each limit would save, in expectation.

    The figures come from the multipliers, and a whole unit never saves more than they say. With `exact`,
    each limit that binds is raised by one unit and the problem is solved again, which takes far longer.
    For a result of `evaluate` the plan stays as it is.
    """
    return _study(solved(result, "shadow_prices"), result.is_evaluation, exact, progress)


def quick_prices(result: Result) -> Study | None:
    """The shadow prices that can be had without solving a large problem again, if any."""
    problem = result.problem
    form, size = problem.form, len(problem.probability) * problem.form.recourse_size
    if isinstance(problem, MedicalProblem) and _has_own_limits(problem):
        is_quick = suits_kernel(problem) or size <= KERNEL_FROM
        is_held = size * min(problem.instance.patients.shape) > _HELD_FROM
    else:
        is_quick, is_held = not form.integer.any() and size <= (10_000 if form.convex else 100_000), False
    return _study(result, result.is_evaluation or is_held, exact=False, progress=False) if is_quick else None


def _study(result: Result, is_held: bool, exact: bool, progress: bool) -> Study:
    problem, plan = result.problem.possible(), result.first_stage.to_numpy() if is_held else None
    with new_run(result, "finding shadow prices", progress) as run:
        if isinstance(problem, MedicalProblem) and _has_own_limits(problem):
            values = _delivery_values(problem, plan, run, result.solver == "schur" or suits_kernel(problem))
            prices = _prices_from(problem, values, is_fixed=plan is not None)
            if exact:
                _solve_again(problem, plan, prices, run)
            tables, captions = _labelled(problem.instance, prices)
        else:
            tables = {"limits": limit_prices(problem.form, plan, exact, run)}
            captions = {
                "limits": "The gain from loosening each limit by one unit (raising it, if an equality)"
            }
    notes = [_EXACT if exact else _RATE]
    if plan is not None:
        notes.append("The given plan is held fixed." if result.is_evaluation else "The plan is held fixed.")
    elif result.status != "optimal":
        notes.append(f"These are the prices at the optimum, which this run ({result.status}) did not reach.")
    return Study(
        title=f"Shadow prices: {described(result.problem)}",
        tables=tables,
        notes=tuple(notes),
        status=result.status,
        _captions=captions,
    )


def _has_own_limits(problem: MedicalProblem) -> bool:
    """Whether its limits are just those of the case's tables, by which the prices can then be labelled."""
    return problem.customize is None and difference_from_paper(problem) is None


def _delivery_values(problem: MedicalProblem, plan: Array | None, run: Run, in_kernel: bool) -> Array:
    """What a unit is worth once it has arrived: scenario x hospital x supply x day, not weighted."""
    form, from_stock = problem.form, problem.compiled.delivery_columns[2]
    if in_kernel:
        from epistock.solvers.schur.multipliers import arrival_values

        return arrival_values(problem, plan, run)[:, from_stock]
    values = np.zeros((len(form.probability), form.recourse_size))

    def work(block: Block) -> None:
        solution = Sensitivity(block.form, None if plan is None else plan[block.plan_columns], 1e-9)
        covering = named(block.form.row_names, "unmet_covers_shortage")
        values[:, block.recourse_columns] = solution.column_values(covering) / form.probability[:, None]

    each_block(form, work, run)
    return values[:, from_stock]


def _prices_from(problem: MedicalProblem, values: Array, is_fixed: bool) -> dict[str, Array]:
    """The least multipliers that go with these values: what the best use of one more unit would gain.

    A solver's own can be far higher. Any price at all is optimal for a limit of zero, if it is high enough.
    """
    case = problem.instance
    shipped = (values - case.transport_prices[:, :, None]).max(axis=1)

    def expected(gains: Array) -> Array:
        return np.tensordot(problem.probability, np.maximum(gains, 0), 1)

    stock = expected(values.max(axis=3)) - case.reserve_prices
    prices = {
        "purchase_limits": np.where(np.isfinite(case.purchase_limits), expected(shipped - problem.prices), 0),
        "donation_limits": np.where(np.isfinite(case.donation_limits), expected(shipped), 0),
    }
    if is_fixed:
        prices["stock"] = stock
    else:
        prices["storage_limit"], prices["capacities"] = _storage_prices(case, stock)
    floor = _NOISE * expected(values).max(axis=(0, 2))
    for name, table in prices.items():
        table[np.abs(table) <= (floor[:, None] if name.endswith("_limits") else floor)] = 0
    return prices


def _storage_prices(case: Instance, gains: Array) -> tuple[Array, Array]:
    """The prices of (4) and (5), given what a unit in stock gains at each hospital.

    The budget fills the hospitals from the best down. One more unit of it goes to the best with room left,
    and one more unit of room displaces the worst unit in stock.
    """
    budget, displaced = np.zeros((2, gains.shape[1]))
    for j in np.flatnonzero(np.isfinite(case.storage_limit)):
        order, limit = np.argsort(-gains[:, j]), case.storage_limit[j]
        filled = np.cumsum(case.capacities[order, j])
        ranked = np.append(np.maximum(gains[order, j], 0), 0.0)
        budget[j] = ranked[np.searchsorted(filled, limit * (1 + 1e-12), "right")]
        displaced[j] = ranked[np.searchsorted(filled, limit * (1 - 1e-12))] if limit else np.inf
    return budget, np.where(np.isfinite(case.capacities), np.maximum(gains - displaced, 0), 0)


def _solve_again(problem: MedicalProblem, plan: Array | None, prices: dict[str, Array], run: Run) -> None:
    """Replace each price by a finite difference. One that is zero stays so, since it is an upper bound."""
    case, form = problem.instance, problem.form
    places: dict[str, tuple[Array, tuple[int, ...]]] = {}
    for name in prices.keys() & {"storage_limit", "purchase_limits", "donation_limits"}:
        rows = form.row_names[named(form.row_names, name.removesuffix("s"))]
        cells = map(tuple, np.argwhere(np.isfinite(getattr(case, name))))
        places |= {row: (prices[name], cell) for row, cell in zip(rows, cells, strict=True)}
    by_column = prices["capacities" if plan is None else "stock"]

    def work(block: Block) -> None:
        part = block.form
        if plan is not None:  # a unit more in stock is priced even where the budget is spent
            rows = np.flatnonzero(~named(part.row_names, "storage_limit"))
            part = part.restrict(rows, np.arange(len(part.column_names)))
        solution = Sensitivity(part, None if plan is None else plan[block.plan_columns])
        for row, name in enumerate(part.row_names):
            if name in places and places[name][0][places[name][1]]:
                places[name][0][places[name][1]] = max(0.0, solution.row_gain(row))
        for column, at in enumerate(block.plan_columns):
            if plan is not None:
                by_column.flat[at] = solution.bound_gain(column, is_forced=True)
            elif by_column.flat[at]:
                by_column.flat[at] = max(0.0, solution.bound_gain(column))

    each_block(form, work, run)


def _labelled(case: Instance, prices: dict[str, Array]) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    columns = {"storage_limit": prices["storage_limit"]} if "storage_limit" in prices else {}
    for name in ("purchase", "donation"):
        daily = prices[f"{name}_limits"]
        columns[f"{name}_limit"] = daily.max(axis=1)
        days = np.array(case.days)[(daily >= daily.max(axis=1, keepdims=True) * (1 - 1e-6)).argmax(axis=1)]
        columns[f"{name}_day"] = np.where(daily.any(axis=1), days, "")
    tables = {"by_supply": pd.DataFrame(columns, pd.Index(case.supplies, name="supply"))}
    tables |= {
        name: case.labelled(prices[name], "supply", "day") for name in prices if name.endswith("_limits")
    }
    by_hospital = "capacities" if "capacities" in prices else "stock"
    tables[by_hospital] = case.labelled(prices[by_hospital], "hospital", "supply")
    return tables, {
        "by_supply": "The saving from one more unit of a limit (for a daily limit, on its best day)",
        by_hospital: "The saving from room for one more unit at a hospital"
        if by_hospital == "capacities"
        else "The saving from one more unit in stock, net of its price",
    }
