"""Shadow prices of any continuous matrix form: from its multipliers, or by solving it again.

A price is the rate of gain from one unit more. At a limit of zero, or where the optimum has a kink, a whole range
of multipliers is optimal, and that rate is the least of them. So multipliers are read with the limits eased a
little, which moves the optimum just past the kink. The second stage is eased all at once, since in a network
one set of multipliers is the least for every limit. The plan's own rows are eased one at a time, in a small LP.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import Block, MatrixForm, distinct
from epistock.model.two_stage.priced_limits import Multipliers, PricedLimits, Prices
from epistock.model.two_stage.problem import Problem
from epistock.model.two_stage.program import Program
from epistock.model.two_stage.reductions import Reduction, with_cvar
from epistock.model.two_stage.risk import CVaR
from epistock.solvers.core.run import Run
from epistock.solvers.highs.sensitivity import Sensitivity, loosened

_MULTIPLIER_GAP = 1e-9
"""The tangents of a curved penalty must be this close for their slopes to have a few true digits."""
_STEP = 1e-5
"""A limit is eased by this much, which is a hundred times HiGHS's tolerance."""
_STEP_SHARE = 1e-9
"""And by this share of itself, since the step would be lost in the rounding of a large limit."""
_CANCELLATION = 1e-12
"""A reduced cost below this share of its terms is rounding."""


def prices_of(
    problem: Problem, limits: PricedLimits, run: Run, *, risk: CVaR | None, on_network: bool, exact: bool
) -> Prices:
    """The prices of the rows and columns of `limits.form`, which restates the first stage of `problem`.

    Args:
        risk: A measure to minimise in place of the expected cost.
        on_network: Whether the compiled kernels give the multipliers of an expected cost, or HiGHS.
        exact: Whether to solve again for each limit that binds.
    """
    stated = with_cvar(limits.form, risk) if risk else Reduction.identity(limits.form)
    form = stated.form
    is_held = _marked(form.plan_size, stated.columns[np.flatnonzero(limits.is_held)])
    if on_network and not risk:
        from epistock.solvers.schur.multipliers import network_multipliers

        multipliers = network_multipliers(problem, form, limits.holds_plan, run)
    else:
        multipliers = _highs_multipliers(form, run)
    rates = _rates(form, multipliers, is_held)
    prices = limits.without_noise(Prices(rates.rows[stated.rows], rates.columns[stated.columns]))

    is_row_shown, is_column_shown = limits.shown()
    rows = np.where(is_row_shown, prices.rows, 0.0)
    columns = np.where(is_column_shown, prices.columns, 0.0)
    if exact:
        # A whole unit never gains more than the rate, so a limit without a price needs no solve.
        is_row_asked = is_row_shown & ((rows != 0) | _is_equality(form)[stated.rows])
        is_column_asked = is_column_shown & (
            (columns != 0) | _marked(len(columns), np.flatnonzero(limits.is_held))
        )
        asked = stated.rows[is_row_asked], stated.columns[is_column_asked]
        gains = _whole_units(form, *asked, is_held, run)
        rows = gains.rows[stated.rows]
        columns = gains.columns[stated.columns]
    return Prices(rows, columns)


def _highs_multipliers(form: MatrixForm, run: Run) -> Multipliers:
    """The least multipliers of the second stage, from the extensive form of each block."""
    found = Multipliers.zeros(form)

    def work(block: Block) -> None:
        part = block.form
        solved = Sensitivity(_eased(part.extensive()), _MULTIPLIER_GAP)
        row_of, _ = _originals(part)
        own, of_expected = np.split(solved.duals, [len(row_of)])
        duals = own[~part.is_plan_row[row_of]]
        if part.expected:
            found.charges[form.plan_size + block.recourse_columns] = -of_expected @ part.expected.usage
        found.plan[block.plan_columns] = part.split(solved.point)[0]
        found.duals[:, block.rows[~part.is_plan_row]] = duals.reshape(len(part.probability), -1)

    _each_block(form, work, run)
    return found


def _rates(form: MatrixForm, multipliers: Multipliers, is_held: Array) -> Prices:
    """The prices that follow from the `multipliers`. `is_held` marks the first-stage columns that cannot change."""
    plan, duals, charges = multipliers
    size = form.plan_size
    rows = _gains(duals, distinct(form.row_lower) == distinct(form.row_upper)).sum(axis=0)
    columns = np.zeros(len(form.column_names))

    is_bounded = np.asarray(np.isfinite(distinct(form.upper)).any(axis=0))
    is_bounded[:size] = False
    for term in form.convex:  # their bounds are a box for the tangents, not a limit
        is_bounded[term.columns] = False
    bounded = np.flatnonzero(is_bounded)
    costs = form.probability[:, None] * (form.cost[:, bounded] + charges[bounded])
    unused = _net(_worth(form, duals, bounded), costs).clip(min=0)
    columns[bounded] = (unused * np.isfinite(form.upper[:, bounded])).sum(axis=0)

    program = form.first_stage()
    gains = _net(_worth(form, duals, np.arange(size)).sum(axis=0), program.cost)
    if not is_held.all():
        own = _first_stage_rates(replace(program, cost=-gains), plan, is_held)
        rows[form.is_plan_row] = own.rows
        gains = np.where(is_held, gains, own.columns)
    columns[:size] = gains
    return Prices(rows, columns)


def _whole_units(form: MatrixForm, rows: Array, columns: Array, is_held: Array, run: Run) -> Prices:
    """What a whole unit of each of these `rows` and `columns` gains when the problem is solved again."""
    is_equality = _is_equality(form)
    is_forced = np.append(is_held, np.zeros(form.recourse_size, bool))
    exact = Prices(np.zeros(len(is_equality)), np.zeros(len(is_forced)))

    def work(block: Block) -> None:
        program = block.form.extensive()
        solved = Sensitivity(program)
        row_of, column_of = _originals(block.form)
        own = np.append(block.plan_columns, form.plan_size + block.recourse_columns)
        for row in np.intersect1d(rows, block.rows):
            step = _marked(len(program.row_upper), np.flatnonzero(block.rows[row_of] == row)).astype(float)
            gain = solved.cost - solved.solve_with(loosened(program, step)).cost
            exact.rows[row] = gain if is_equality[row] else max(0.0, gain)
        for column in np.intersect1d(columns, own):
            step = (own[column_of] == column).astype(float)
            lower = program.lower + step if is_forced[column] else program.lower
            raised = replace(program, lower=lower, upper=program.upper + step)
            gain = solved.cost - solved.solve_with(raised).cost
            exact.columns[column] = gain if is_forced[column] else max(0.0, gain)

    _each_block(form, work, run)
    return exact


def _first_stage_rates(program: Program, plan: Array, is_held: Array) -> Prices:
    """The prices of the plan's own limits, from the `program` in which each unit gains what the last one did."""
    has_bound = np.isfinite(program.upper) & ~is_held
    # Noise in a gain that should be zero would make it unbounded. A box around the optimum changes no price.
    reach = 1 + np.abs(plan)
    program = replace(
        program,
        lower=np.maximum(program.lower, plan - reach),
        upper=np.minimum(program.upper, plan + reach),
    )
    solved = Sensitivity(program)
    is_equality = program.row_lower == program.row_upper

    def duals_of(eased: Program) -> Array:
        duals = solved.solve_with(eased).duals
        return solved.duals if duals is None else duals  # an equality may have no room to rise

    rows = np.zeros(len(is_equality))
    steps = _steps(program.row_lower, program.row_upper)
    for row in np.flatnonzero((solved.duals != 0) | is_equality):
        duals = duals_of(loosened(program, np.where(np.arange(len(rows)) == row, steps, 0)))
        rows[row] = _gains(duals[row], is_equality[row])

    raised = np.where(has_bound, program.upper + _steps(program.upper), program.upper)
    charged = -program.matrix.T @ duals_of(replace(program, upper=raised))
    return Prices(rows, np.where(has_bound, _net(-program.cost, charged).clip(min=0), 0))


def _eased(program: Program) -> Program:
    """`program` with a little more room in each inequality, and above each column that can move."""
    steps = _steps(program.row_lower, program.row_upper)
    can_rise = program.lower < program.upper
    for term in program.convex:
        can_rise[term.columns] = False
    upper = np.where(can_rise, program.upper + _steps(program.upper), program.upper)
    return loosened(replace(program, upper=upper), np.where(program.row_lower < program.row_upper, steps, 0))


def _steps(*sides: Array) -> Array:
    """By how much to ease each limit, given its sides. A model in tiny units takes smaller steps."""
    sizes = np.where(np.isfinite(sides), np.abs(sides), 0).max(axis=0)
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    return np.asarray(_STEP * min(1.0, typical) + _STEP_SHARE * sizes)


def _gains(duals: Array, is_equality: Array) -> Array:
    """The rate of gain from loosening a row, or from raising it if it is an equality."""
    return np.where(is_equality, -duals, np.abs(duals))


def _is_equality(form: MatrixForm) -> Array:
    return np.asarray((distinct(form.row_lower) == distinct(form.row_upper)).any(axis=0))


def _marked(count: int, items: Array) -> Array:
    return np.isin(np.arange(count), items)


def _net(worth: Array, cost: Array) -> Array:
    """`worth` less `cost`, and zero where they cancel."""
    difference = worth - cost
    return np.where(np.abs(difference) > _CANCELLATION * np.abs(cost), difference, 0.0)


def _worth(form: MatrixForm, duals: Array, columns: Array) -> Array:
    """What a unit of each of these ascending `columns` is worth to the rows: scenario x column, weighted."""
    entries = np.flatnonzero(np.isin(form.entry_columns, columns))
    terms = distinct(form.entry_values)[:, entries] * duals[:, form.entry_rows[entries]]
    places = np.arange(len(entries)), np.searchsorted(columns, form.entry_columns[entries])
    return np.asarray(terms @ sparse.csr_array((np.ones(len(entries)), places), (len(entries), len(columns))))


def _originals(form: MatrixForm) -> tuple[Array, Array]:
    """For each row, and each column, of the extensive form: the one of `form` that it is a copy of.

    The rows that hold in expectation come last there, and are left out.
    """
    count = len(form.probability)
    rows = np.arange(len(form.row_names))
    plan, recourse = np.split(np.arange(len(form.column_names)), [form.plan_size])
    row_of = np.append(rows[form.is_plan_row], np.tile(rows[~form.is_plan_row], count))
    return row_of, np.append(plan, np.tile(recourse, count))


def _each_block(form: MatrixForm, work: Callable[[Block], None], run: Run) -> None:
    """Do `work` on every independent block, on the workers, until Ctrl-C."""

    def unless_interrupted(block: Block) -> None:
        if not run.interrupted:
            work(block)

    # HiGHS would keep the main thread from hearing Ctrl-C.
    run.must_stop.wait_for(lambda: run.map(unless_interrupted, form.blocks()))
