"""A two-stage problem as arrays: one sparsity pattern, and the numbers of every scenario."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from epistock.model.arrays import Array
from epistock.model.two_stage.expected_rows import ExpectedRows
from epistock.model.two_stage.layout import Labels, Layout
from epistock.model.two_stage.program import ConvexTerm, Program

T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MatrixForm:
    """minimise the expectation over scenarios k of  constant[k] + cost[k] . v + the convex terms,

    subject to  row_lower[k] <= A[k] v <= row_upper[k]  and  lower[k] <= v <= upper[k],  and to the `expected` rows.

    The first `plan_size` entries of v are the first stage, the same in every scenario. Arrays are
    scenario x item; data that all scenarios share is a broadcast view, which takes no memory.
    """

    plan_size: int
    probability: Array
    constant: Array
    cost: Array
    lower: Array
    upper: Array
    integer: Array
    """Whether each column is integer."""
    entry_rows: Array
    entry_columns: Array
    entry_values: Array
    """A[k][entry_rows[e], entry_columns[e]] = entry_values[k, e]."""
    row_lower: Array
    row_upper: Array
    column_names: Array
    row_names: Array
    convex: tuple[ConvexTerm, ...] = ()
    """Terms on second-stage columns, with weight and demand by scenario."""
    expected: ExpectedRows | None = None
    """The rows that hold in expectation. They are not among the other rows."""
    maximise: bool = False
    """Whether the user's objective was negated to make this a minimisation."""
    layout: Layout = None  # type: ignore[assignment]
    """What the rows and columns stand for. If it is left out, they have nothing but their names."""

    def __post_init__(self) -> None:
        if self.layout is None:
            blank = Labels.blank(len(self.row_names)), Labels.blank(len(self.column_names))
            object.__setattr__(self, "layout", Layout.undated(*blank, self.plan_size))

    def __repr__(self) -> str:
        return (
            f"<MatrixForm: {len(self.probability)} scenarios, {self.plan_size} + {self.recourse_size} "
            f"columns, {len(self.row_names)} rows>"
        )

    @property
    def recourse_size(self) -> int:
        """The number of second-stage columns in one scenario."""
        return len(self.column_names) - self.plan_size

    @property
    def recourse_names(self) -> Array:
        """The names of the second-stage columns."""
        return self.column_names[self.plan_size :]

    @property
    def plan_bounds(self) -> tuple[Array, Array]:
        """The first stage's bounds, which every scenario must accept."""
        lower, upper = (distinct(table)[:, : self.plan_size] for table in (self.lower, self.upper))
        return lower.max(axis=0), upper.min(axis=0)

    @cached_property
    def is_plan_row(self) -> Array:
        """Whether each row is about the first stage alone, and the same in every scenario."""
        other = np.zeros(len(self.row_names), bool)
        other[self.entry_rows[(self.entry_columns >= self.plan_size) | varies(self.entry_values)]] = True
        rows = np.flatnonzero(~other)
        other[rows] = varies(self.row_lower[:, rows]) | varies(self.row_upper[:, rows])
        return ~other

    def matrix(self, scenario: int) -> sparse.csr_array:
        """A[scenario]."""
        shape = len(self.row_names), len(self.column_names)
        return sparse.csr_array((self.entry_values[scenario], (self.entry_rows, self.entry_columns)), shape)

    def derived(self, build: Callable[["MatrixForm"], T]) -> T:
        """`build(self)`, which must depend on the matrix alone. Selections of scenarios share the result."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return cast(T, self._derived[build])

    @cached_property
    def _derived(self) -> dict[Any, Any]:
        return {}

    def objective(self, plan: Array, recourse: Array) -> Array:
        """Each scenario's cost, given its recourse (scenario x column)."""
        size = self.plan_size
        cost = distinct(self.cost)
        values = self.constant + cost[:, :size] @ plan
        if len(cost) > 1:
            values = values + np.einsum("kn,kn->k", cost[:, size:], recourse)
        elif cost[0, size:].any():
            values = values + recourse @ cost[0, size:]
        for term in self.convex:
            curve = term.piece.cost(recourse[:, term.columns - size], term.demand, term.mu)
            values = values + (term.weight * curve).sum(axis=1)
        return values

    def clip(self, recourse: Array) -> Array:
        """`recourse` (scenario x column), moved within its bounds."""
        lower, upper = (distinct(side)[:, self.plan_size :] for side in (self.lower, self.upper))
        return (
            np.clip(recourse, lower, upper)
            if (recourse < lower).any() or (recourse > upper).any()
            else recourse
        )

    def select(self, scenarios: Array | slice) -> "MatrixForm":
        """Some of the scenarios. They keep their probabilities, and a slice copies nothing."""
        count = len(self.probability[scenarios])
        part = self._with_tables(
            lambda values: _spread(values, count) if _is_shared(values) else values[scenarios]
        )
        if _is_shared(self.entry_values):
            vars(part)["_derived"] = self._derived
        return part

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_derived"}  # it may not pickle

    def unweighted(self) -> "MatrixForm":
        """Every scenario with the weight 1, so that an unlikely one is solved as well as a likely one."""
        return replace(self, probability=np.ones(len(self.probability)))

    def mean(self) -> "MatrixForm":
        """The one scenario in which all random data take their expected values."""

        def average(values: Array) -> Array:
            # Data that do not vary are kept to the last digit, or an equality might become infeasible.
            is_same = (values == values[0]).all(axis=0)
            return np.where(is_same, values[0], np.average(values, axis=0, weights=self.probability))[None]

        return self._with_tables(average).unweighted()

    def _with_tables(self, change: Callable[[Array], Array]) -> "MatrixForm":
        names = "probability", "constant", "cost", "lower", "upper", "entry_values", "row_lower", "row_upper"
        tables: dict[str, Any] = {name: change(getattr(self, name)) for name in names}
        convex = (
            replace(term, weight=change(term.weight), demand=change(term.demand)) for term in self.convex
        )
        expected = self.expected and replace(self.expected, limit=change(self.expected.limit))
        return replace(self, convex=tuple(convex), expected=expected, **tables)

    def priced(self, prices: Array, cost_weight: Array | float = 1.0) -> "MatrixForm":
        """This form without expected rows. Each second-stage column costs its share of `prices` on top.

        Its own costs count `cost_weight` times. Both arguments may differ by scenario.
        """
        weight = np.reshape(cost_weight, (-1, 1))
        on_top = np.pad(np.atleast_2d(prices), ((0, 0), (self.plan_size, 0)))
        return replace(
            self,
            constant=weight[:, 0] * self.constant,
            cost=np.broadcast_to(weight * distinct(self.cost) + on_top, self.cost.shape),
            convex=tuple(replace(term, weight=weight * term.weight) for term in self.convex),
            expected=None,
        )

    def restrict(self, rows: Array, columns: Array) -> "MatrixForm":
        """The problem in some rows and columns, both ascending. The rows must touch no other column."""
        row_at = _renumber(rows, len(self.row_names))
        column_at = _renumber(columns, len(self.column_names))
        entries = np.flatnonzero(row_at[self.entry_rows] >= 0)
        convex = []
        for term in self.convex:
            kept = np.flatnonzero(column_at[term.columns] >= 0)
            if len(kept):
                weight = _take(term.weight, kept)
                demand = _take(term.demand, kept)
                convex.append(
                    replace(term, columns=column_at[term.columns[kept]], weight=weight, demand=demand)
                )
        return replace(
            self,
            plan_size=int((columns < self.plan_size).sum()),
            cost=_take(self.cost, columns),
            lower=_take(self.lower, columns),
            upper=_take(self.upper, columns),
            integer=self.integer[columns],
            entry_rows=row_at[self.entry_rows[entries]],
            entry_columns=column_at[self.entry_columns[entries]],
            entry_values=_take(self.entry_values, entries),
            row_lower=_take(self.row_lower, rows),
            row_upper=_take(self.row_upper, rows),
            column_names=self.column_names[columns],
            row_names=self.row_names[rows],
            layout=self.layout.restrict(rows, columns),
            convex=tuple(convex),
            expected=self.expected
            and self.expected.restrict(columns[columns >= self.plan_size] - self.plan_size),
        )

    def blocks(self, rows: Array | None = None) -> list["Block"]:
        """The independent problems that this one falls into: the connected components of its matrix.

        Only these `rows` count, if they are given.
        """
        width = len(self.column_names)
        height = len(self.row_names)
        is_kept = np.isin(np.arange(height), np.arange(height) if rows is None else rows)
        linking = is_kept[self.entry_rows]
        edges = [(self.entry_columns[linking], width + self.entry_rows[linking])]
        for usage in self.expected.usage if self.expected else ():
            joined = self.plan_size + np.flatnonzero(usage)
            edges.append((joined[1:], joined[:-1]))
        first, second = np.hstack(edges)
        label = components(first, second, width + height)
        # Parts without a first stage can be countless and tiny, so they share one block.
        loose = ~np.isin(label, label[: self.plan_size])
        label[loose] = -1 if loose[:width].any() else label[0]
        blocks = []
        for n, part in enumerate(dict.fromkeys(label[:width].tolist())):
            columns = np.flatnonzero(label[:width] == part)
            own_rows = np.flatnonzero(is_kept & (label[width:] == part))
            form = self.restrict(own_rows, columns)
            if n:  # the constant counts once
                form = replace(form, constant=np.zeros_like(self.constant))
            plan = columns[: form.plan_size]
            recourse = columns[form.plan_size :] - self.plan_size
            blocks.append(Block(form, plan, recourse, own_rows))
        return blocks

    def second_stage_blocks(self) -> list["Block"]:
        """The independent problems that remain once the plan is fixed and the expected rows are set aside.

        A first-stage column may be in none.
        """
        apart = replace(self, expected=None) if self.expected else self
        blocks = apart.blocks(np.flatnonzero(~self.is_plan_row))
        first, *others = [b for b in blocks if b.form.recourse_size or len(b.form.row_names)] or blocks[:1]
        return [replace(first, form=replace(first.form, constant=self.constant)), *others]

    def whole(self) -> "Block":
        """This problem as one block."""
        return Block(
            self, np.arange(self.plan_size), np.arange(self.recourse_size), np.arange(len(self.row_names))
        )

    def first_stage(self) -> Program:
        """The plan alone: its expected cost, its bounds and its own rows."""
        size = self.plan_size
        rows = np.flatnonzero(self.is_plan_row)
        lower, upper = self.plan_bounds
        return Program(
            cost=self.probability @ self.cost[:, :size],
            lower=lower,
            upper=upper,
            integer=self.integer[:size],
            matrix=self.matrix(0)[rows][:, :size],
            row_lower=self.row_lower[0, rows],
            row_upper=self.row_upper[0, rows],
        )

    def extensive(self, plan: Array | None = None) -> Program:
        """All scenarios in one program, with the first stage fixed at `plan` if that is given.

        Its columns are the plan, then each scenario's recourse. Its rows are the plan's, then each scenario's,
        then the expected ones.
        """
        count = len(self.probability)
        size = self.plan_size
        shared = self.is_plan_row
        offsets = self.recourse_size * np.arange(count)[:, None]
        once = shared[self.entry_rows]
        each = ~shared[self.entry_rows]
        place = np.where(shared, np.cumsum(shared), shared.sum() + np.cumsum(~shared))[self.entry_rows] - 1
        columns = self.entry_columns[each]

        def join(head: Array, tail: Array) -> Array:
            return np.concatenate([head, tail.ravel()])

        values = join(self.entry_values[0, once], self.entry_values[:, each])
        at_row = join(place[once], place[each] + (~shared).sum() * np.arange(count)[:, None])
        at_column = join(self.entry_columns[once], columns + offsets * (columns >= size))
        shape = shared.sum() + count * (~shared).sum(), size + count * self.recourse_size
        lower, upper = self.plan_bounds if plan is None else (plan, plan)
        weights = self.probability[:, None]
        program = Program(
            constant=float(self.probability @ self.constant),
            cost=join(self.probability @ self.cost[:, :size], weights * self.cost[:, size:]),
            lower=join(lower, self.lower[:, size:]),
            upper=join(upper, self.upper[:, size:]),
            integer=join(self.integer[:size] & (plan is None), np.tile(self.integer[size:], count)),
            matrix=sparse.csr_array((values, (at_row.astype(np.int32), at_column.astype(np.int32))), shape),
            row_lower=join(self.row_lower[0, shared], self.row_lower[:, ~shared]),
            row_upper=join(self.row_upper[0, shared], self.row_upper[:, ~shared]),
            convex=tuple(
                replace(
                    term,
                    columns=(term.columns + offsets).ravel(),
                    weight=(weights * term.weight).ravel(),
                    demand=term.demand.ravel(),
                )
                for term in self.convex
            ),
        )
        if not self.expected:
            return program
        usage = sparse.kron(self.probability[None], sparse.csr_array(self.expected.usage))
        rows = sparse.hstack([sparse.csr_array((len(self.expected), size)), usage])
        return program.with_limits(rows, self.probability @ self.expected.limit)

    def split(self, point: Array) -> tuple[Array, Array]:
        """A point of the extensive form as the plan and the recourse (scenario x column)."""
        recourse = point[self.plan_size :].reshape(len(self.probability), self.recourse_size)
        return point[: self.plan_size], recourse


@dataclass(frozen=True, eq=False)
class Block:
    """An independent part of a problem, and where it lies in the whole plan, recourse and rows."""

    form: MatrixForm
    plan_columns: Array
    recourse_columns: Array
    rows: Array

    def is_within(self, other: "Block") -> bool:
        """Whether this is a part of `other`, which is a coarser block of the same problem."""
        return bool(np.isin(self.plan_columns, other.plan_columns).all()) and bool(
            np.isin(self.recourse_columns, other.recourse_columns).all()
        )


def components(first: Array, second: Array, count: int) -> Array:
    """The connected component of each of `count` nodes, in the graph with edges from `first` to `second`."""
    edges = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return connected_components(edges, directed=False)[1]


def distinct(table: Array) -> Array:
    """A scenario x item table, cut to one row if the scenarios share it. That row still broadcasts."""
    return table[:1] if _is_shared(table) else table


def _spread(row: Array, count: int) -> Array:
    return row[:count] if len(row) >= count else np.broadcast_to(row[:1], (count, *row.shape[1:]))


def _is_shared(values: Array) -> bool:
    return values.strides[0] == 0 or len(values) == 1


def varies(values: Array) -> Array:
    """Which items of a scenario x item table differ between the scenarios."""
    return (distinct(values) != values[0]).any(axis=0)


def _take(values: Array, items: Array) -> Array:
    if len(items) and items[-1] - items[0] == len(items) - 1:  # a view, since the tables can take gigabytes
        return values[:, items[0] : items[-1] + 1]
    return _spread(values[:1, items], len(values)) if _is_shared(values) else values[:, items]


def _renumber(kept: Array, size: int) -> Array:
    position = np.full(size, -1)
    position[kept] = np.arange(len(kept))
    return position
