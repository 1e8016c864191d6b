"""A two-stage problem as arrays: one sparsity pattern, and the numbers of every scenario."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from epistock.model.arrays import Array
from epistock.model.two_stage.program import ConvexTerm, Program


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MatrixForm:
    """minimise the expectation over scenarios k of  constant[k] + cost[k] . v + the convex terms,

    subject to  row_lower[k] <= A[k] v <= row_upper[k]  and  lower[k] <= v <= upper[k].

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
    maximise: bool = False
    """Whether the user's objective was negated to make this a minimisation."""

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
    def plan_bounds(self) -> tuple[Array, Array]:
        """The first stage's bounds, which every scenario must accept."""
        return self.lower[:, : self.plan_size].max(axis=0), self.upper[:, : self.plan_size].min(axis=0)

    @cached_property
    def is_plan_row(self) -> Array:
        """Whether each row is about the first stage alone, and the same in every scenario."""
        other = _varies(self.row_lower) | _varies(self.row_upper)
        other[self.entry_rows[(self.entry_columns >= self.plan_size) | _varies(self.entry_values)]] = True
        return ~other

    def matrix(self, scenario: int) -> sparse.csr_array:
        """A[scenario]."""
        shape = len(self.row_names), len(self.column_names)
        return sparse.csr_array((self.entry_values[scenario], (self.entry_rows, self.entry_columns)), shape)

    def select(self, scenarios: Array) -> "MatrixForm":
        """Some of the scenarios. They keep their probabilities."""

        def pick(values: Array) -> Array:
            return _spread(values[:1], len(scenarios)) if _is_shared(values) else values[scenarios]

        fields = "probability", "constant", "cost", "lower", "upper", "entry_values", "row_lower", "row_upper"
        convex = tuple(
            replace(term, weight=pick(term.weight), demand=pick(term.demand)) for term in self.convex
        )
        return replace(self, convex=convex, **{name: pick(getattr(self, name)) for name in fields})  # type: ignore[arg-type]

    def restrict(self, rows: Array, columns: Array) -> "MatrixForm":
        """The problem in some rows and columns, both ascending. The rows must touch no other column."""
        row_at, column_at = _renumber(rows, len(self.row_names)), _renumber(columns, len(self.column_names))
        entries = np.flatnonzero(row_at[self.entry_rows] >= 0)
        convex = []
        for term in self.convex:
            kept = np.flatnonzero(column_at[term.columns] >= 0)
            if len(kept):
                weight, demand = _take(term.weight, kept), _take(term.demand, kept)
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
            convex=tuple(convex),
        )

    def blocks(self) -> list["Block"]:
        """The independent problems that this one falls into: the connected components of its matrix."""
        width, height = len(self.column_names), len(self.row_names)
        links = np.ones(len(self.entry_rows)), (self.entry_columns, width + self.entry_rows)
        _, label = connected_components(sparse.coo_array(links, (width + height,) * 2), directed=False)
        # Parts without a first stage can be countless and tiny, so they share one block.
        loose = ~np.isin(label, label[: self.plan_size])
        label[loose] = -1 if loose[:width].any() else label[0]
        blocks = []
        for n, part in enumerate(dict.fromkeys(label[:width].tolist())):
            rows, columns = np.flatnonzero(label[width:] == part), np.flatnonzero(label[:width] == part)
            form = self.restrict(rows, columns)
            if n:  # the constant counts once
                form = replace(form, constant=np.zeros_like(self.constant))
            plan, recourse = columns[: form.plan_size], columns[form.plan_size :] - self.plan_size
            blocks.append(Block(form, plan, recourse))
        return blocks

    def whole(self) -> "Block":
        """This problem as one block."""
        return Block(self, np.arange(self.plan_size), np.arange(self.recourse_size))

    def extensive(self, plan: Array | None = None) -> Program:
        """All scenarios in one program, with the first stage fixed at `plan` if that is given.

        Its columns are the plan, then each scenario's recourse. Its rows are the plan's, then each scenario's.
        """
        count, size, shared = len(self.probability), self.plan_size, self.is_plan_row
        offsets = self.recourse_size * np.arange(count)[:, None]
        once, each = shared[self.entry_rows], ~shared[self.entry_rows]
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
        return Program(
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

    def split(self, point: Array) -> tuple[Array, Array]:
        """A point of the extensive form as the plan and the recourse (scenario x column)."""
        recourse = point[self.plan_size :].reshape(len(self.probability), self.recourse_size)
        return point[: self.plan_size], recourse


@dataclass(frozen=True, eq=False)
class Block:
    """An independent part of a problem, and where its columns lie in the whole plan and recourse."""

    form: MatrixForm
    plan_columns: Array
    recourse_columns: Array


def _spread(row: Array, count: int) -> Array:
    return np.broadcast_to(row, (count, *row.shape[1:]))


def _is_shared(values: Array) -> bool:
    return values.strides[0] == 0 or len(values) == 1


def _varies(values: Array) -> Array:
    return np.zeros(values.shape[1], bool) if _is_shared(values) else (values != values[0]).any(axis=0)


def _take(values: Array, items: Array) -> Array:
    return _spread(values[:1, items], len(values)) if _is_shared(values) else values[:, items]


def _renumber(kept: Array, size: int) -> Array:
    position = np.full(size, -1)
    position[kept] = np.arange(len(kept))
    return position
