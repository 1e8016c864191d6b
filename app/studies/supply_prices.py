"""The shadow prices of the medical model, by the tables of its case.

All follow from what a unit is worth at a hospital on a day. A solver's own multipliers can be far higher:
any price at all is optimal for a limit of zero, if it is high enough.
"""

from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.layout import Family, Labels
from epistock.model.two_stage.matrix_form import Block, MatrixForm
from epistock.model.two_stage.program import Program
from epistock.model.two_stage.reductions import NewRows, holding, keeping_rows
from epistock.solvers.core.run import Run
from epistock.solvers.highs.lp import Lp
from epistock.studies.sensitivity import Sensitivity, each_block

_NOISE = 1e-6
"""A price below this share of the supply's dearest delivery is the solver's tolerance."""
_STEP = 1e-5
"""A limit is raised by this much, and by a little of itself, to get past a kink at which it stands."""


def free_stock(case: Instance, plan: Array) -> Array:
    """Which stocks can change while the integers are held: hospital or warehouse x supply."""
    is_open = plan[len(case.places) * len(case.supplies) :][: len(case.warehouses)] > 0.5
    return np.outer(np.append(np.ones(len(case.hospitals), bool), is_open), case.pack_size == 0)


def holding_integers(problem: MedicalProblem, plan: Array) -> MatrixForm:
    """The form with the plan's warehouses and packs, and with no limits but the case's own.

    The model bounds each warehouse's stock by what can be of use. Those rows would take a share of the prices.
    """
    case, form = problem.instance, problem.form
    is_free = free_stock(case, plan)
    if case.warehouses:
        form = keeping_rows(form, ~form.layout.rows.mask("only_if_open", "warehouse_capacity")).form
        sites = np.flatnonzero(np.isfinite(case.warehouse_capacities))
        labels = Labels.of_family(Family("volume"), ((w,) for w in sites.tolist()))
        columns = problem.plans.stock_columns[len(case.hospitals) + sites].ravel()
        entries = np.arange(len(sites)).repeat(len(case.supplies)), columns, np.tile(case.volume, len(sites))
        sides = np.full(len(sites), -np.inf), case.warehouse_capacities[sites]
        form = NewRows(labels, *entries, *sides).add_to(form).form
    return holding(form, plan, np.append(~is_free, np.ones(len(plan) - is_free.size, bool))).form


def delivery_values(
    problem: MedicalProblem, form: MatrixForm, plan: Array | None, run: Run, in_kernel: bool
) -> Array:
    """What a unit is worth once it has arrived: scenario x hospital x supply x day, not weighted.

    `form` is the problem's, with some of its first stage held. If all of it is, that is `plan`.
    """
    if in_kernel:
        from epistock.solvers.schur.multipliers import arrival_values

        held = problem.with_risk(None)
        vars(held).update({"form": form} if plan is None else {})
        values = arrival_values(held, plan, run)
    else:
        values = np.zeros((len(form.probability), form.recourse_size))

        def work(block: Block) -> None:
            covering = block.form.layout.rows.mask("unmet_covers_shortage")
            weighted = Sensitivity(block.form, 1e-9).column_values(covering)
            values[:, block.recourse_columns] = weighted / form.probability[:, None]

        each_block(form, work, run)
    arrived = values[:, problem.compiled.cells("from_stock")]
    keeps = np.equal(problem.instance.kinds, "storable")
    if keeps.any():  # such a unit waits for its best day
        used = values[:, problem.compiled.cells("from_shelf")[:, keeps]]
        arrived[:, :, keeps] = np.maximum.accumulate(used[..., ::-1], axis=3)[..., ::-1]
    return arrived


def prices_from(
    problem: MedicalProblem, form: MatrixForm, values: Array, plan: Array, is_fixed: bool
) -> dict[str, Array]:
    """The least multipliers that go with these values: what the best use of one more unit would gain."""
    case = problem.instance
    shipped = (values - case.transport_prices[:, :, None]).max(axis=1)
    ordered = np.zeros(problem.prices.shape)
    for j, lead in enumerate(case.lead_periods.tolist()):
        ordered[:, j, : len(case.days) - lead] = shipped[:, j, lead:]

    def expected(gains: Array) -> Array:
        return np.tensordot(problem.probability, np.maximum(gains, 0), 1)

    held, pooled = values.max(axis=3), np.zeros(case.warehouse_prices.shape)
    for w, km in enumerate(case.warehouse_distances):
        served = np.isfinite(km)
        net = held[:, served] - np.outer(km[served], case.transport_per_km)
        pooled[w] = expected(net.max(axis=1, initial=0))
    stock = np.vstack([expected(held) - case.reserve_prices, pooled - case.warehouse_prices])
    prices = {
        "purchase_limits": np.where(np.isfinite(case.purchase_limits), expected(ordered - problem.prices), 0),
        "donation_limits": np.where(np.isfinite(case.donation_limits), expected(shipped), 0),
    }
    if is_fixed:
        prices["stock"] = stock
    else:
        prices |= _first_stage_prices(problem, form, stock, free_stock(case, plan))
    floor = _NOISE * expected(values).max(axis=(0, 2))
    floors = dict.fromkeys(["purchase_limits", "donation_limits"], floor[:, None])
    floors |= {"money": _NOISE, "warehouse_capacities": floor.min()}
    for name, table in prices.items():
        table[np.abs(table) <= floors.get(name, floor)] = 0
    return prices


def _first_stage_prices(
    problem: MedicalProblem, form: MatrixForm, gains: Array, is_free: Array
) -> dict[str, Array]:
    """The prices of the limits on stock, from the small LP in which each unit gains what the last one does."""
    case, program = problem.instance, form.first_stage()
    cost = np.append(-gains, np.zeros(form.plan_size - gains.size))
    # A stock that nothing limits has no bearing on a price, and its gain is zero but for noise.
    is_limited = np.isfinite(program.implied_bounds()[1])
    program = replace(program, cost=np.where(is_limited, cost, 0))

    def raised(limits: Array, which: Array) -> Array:
        return np.where(which, limits * (1 + 1e-9) + _STEP, limits)

    prices = {
        "storage_limit": np.zeros(len(case.supplies)),
        "warehouse_capacities": np.zeros(len(case.warehouses)),
        "money": np.zeros(1),
    }
    names, cells = form.row_names[form.is_plan_row], _cells_of_rows(problem)
    for row in np.flatnonzero(_multipliers(program)).tolist():
        table, cell = cells[names[row]]
        eased = replace(program, row_upper=raised(program.row_upper, names == names[row]))
        prices[table][cell] = _multipliers(eased)[row]
    # A hospital that has more on hand than room for it gains no room from one unit.
    has_room = is_free[: len(case.hospitals)] & (case.stock_on_hand <= case.capacities)
    is_raised = np.append(has_room, np.zeros(form.plan_size - has_room.size, bool))
    charged = program.matrix.T @ _multipliers(replace(program, upper=raised(program.upper, is_raised)))
    net = np.where(is_raised & np.isfinite(program.upper), np.maximum(-cost - charged, 0), 0)
    return {**prices, "capacities": net[: has_room.size].reshape(has_room.shape)}


def _multipliers(program: Program) -> Array:
    found = Lp(program).solve_to(1e-10)
    if found.duals is None:
        raise SolverError(f"HiGHS finds no multipliers: the first stage is {found.stop}.")
    return np.maximum(-found.duals, 0)


def _cells_of_rows(problem: MedicalProblem) -> dict[str, tuple[str, tuple[int, ...]]]:
    """For each row that is a limit, its table of prices and its place there."""
    case, names = problem.instance, problem.form.row_names
    arrives = np.arange(len(case.days)) + case.lead_periods[:, None] < len(case.days)
    cells: dict[str, tuple[str, tuple[int, ...]]] = {"money_limit": ("money", (0,))}
    cells |= {f"volume[{w}]": ("warehouse_capacities", (w,)) for w in range(len(case.warehouses))}
    for table in ("storage_limit", "purchase_limits", "donation_limits"):
        has_row = np.isfinite(getattr(case, table)) & (arrives if table == "purchase_limits" else True)
        rows = names[problem.form.layout.rows.mask(table.removesuffix("s"))]
        cells |= {row: (table, tuple(cell)) for row, cell in zip(rows, np.argwhere(has_row), strict=True)}
    return cells


def solve_again(problem: MedicalProblem, form: MatrixForm, prices: dict[str, Array], run: Run) -> None:
    """Replace each price by a finite difference. One that is zero stays so, since it is an upper bound."""
    cells, is_fixed = _cells_of_rows(problem), "stock" in prices
    by_column = prices["stock" if is_fixed else "capacities"]

    def work(block: Block) -> None:
        solution = Sensitivity(block.form)
        for row, name in enumerate(block.form.row_names):
            if name in cells and prices[cells[name][0]][cells[name][1]]:
                prices[cells[name][0]][cells[name][1]] = max(0.0, solution.row_gain(row))
        for column, at in enumerate(block.plan_columns[block.plan_columns < by_column.size]):
            if is_fixed:
                by_column.flat[at] = solution.bound_gain(column, is_forced=True)
            elif by_column.flat[at]:
                by_column.flat[at] = max(0.0, solution.bound_gain(column))

    each_block(form, work, run)
