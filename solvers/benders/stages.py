"""A problem taken apart: into independent blocks, each with its first stage and the parts of its second."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm, components
from epistock.model.two_stage.network import SecondStage
from epistock.model.two_stage.problem import Feature, Problem
from epistock.model.two_stage.program import Program
from epistock.solvers.parallel.communicator import Communicator
from epistock.solvers.pricing.pools import rows_of

_SAME_COST = 1e-11
"""A cost that is relatively this close to its mean over the scenarios differs by rounding."""


class BlockPart(NamedTuple):
    """Second stages that share their cuts. Mostly that is one, such as the deliveries of one supply."""

    columns: Array
    """The variables of the block's plan that they depend on."""
    second_stages: list[SecondStage]
    """With this rank's scenarios."""
    plan_cost: Array | None = None
    """scenario x column: a cost of the plan itself that belongs to this part."""
    rows: tuple[int, ...] = ()
    """The expected rows that are about it."""


class Multiples(NamedTuple):
    """Equations of the first stage such as whole packs. An interior-point method does better without them."""

    rows: Array
    amount: Array
    number: Array
    size: Array


@dataclass(frozen=True, eq=False)
class Stages:
    """One block, which gets a master. Only its first stage ties its parts together."""

    columns: Array
    """Its variables in the whole plan."""
    first: Program
    parts: list[BlockPart]

    @cached_property
    def implied_bounds(self) -> tuple[Array, Array]:
        """Those of the first stage."""
        lower = self.first.lower.copy()
        upper = self.first.upper.copy()
        _, amount, count, size = self.multiples
        lower[amount] = np.maximum(lower[amount], size * lower[count])
        upper[amount] = np.minimum(upper[amount], size * upper[count])
        return replace(self.first, lower=lower, upper=upper).implied_bounds()

    @cached_property
    def multiples(self) -> Multiples:
        """The rows  amount = size x count,  in which the count has no other use."""
        first = self.first
        matrix = self.first.matrix.sorted_indices()
        rows = np.flatnonzero((np.diff(matrix.indptr) == 2) & (first.row_lower == 0) & (first.row_upper == 0))
        entries = matrix.indptr[rows] + [[0], [1]]
        amount, count = matrix.indices[entries]
        one, other = matrix.data[entries]
        is_idle = (np.bincount(matrix.indices, minlength=len(first.cost)) == 1) & (first.cost == 0)
        for part in self.parts:
            is_idle[part.columns] = False
        is_kept = is_idle[count] & (one * other < 0) & (np.bincount(amount)[amount] == 1)
        return Multiples(rows[is_kept], amount[is_kept], count[is_kept], -other[is_kept] / one[is_kept])

    def within(self, lower: Array, upper: Array) -> "Stages":
        """This block with other bounds on its plan."""
        narrowed = replace(self, first=replace(self.first, lower=lower, upper=upper))
        vars(narrowed)["multiples"] = self.multiples
        return narrowed

    @cached_property
    def relaxed(self) -> "Stages":
        """This block without its demand for whole numbers."""
        first = replace(self.first, integer=np.zeros_like(self.first.integer))
        return replace(self, first=first) if self.first.integer.any() else self

    def merged(self) -> "Stages":
        """This block with its parts as one."""
        whole = BlockPart(
            np.arange(len(self.columns)), [s for part in self.parts for s in part.second_stages]
        )
        whole = whole._replace(rows=tuple(row for part in self.parts for row in part.rows))
        return replace(self, parts=[whole]) if self.parts else self


def take_apart(problem: Problem, comm: Communicator, split: bool) -> list[Stages]:
    """The blocks, which are the same on all ranks. This is collective."""
    first = _first_stage(problem.form, comm)
    size = problem.form.plan_size
    is_averse = Feature.RISK in problem.features
    # A risk measure sees each scenario's own cost of the plan. The difference from the mean is then a part.
    own_cost = problem.form.cost[:, :size]
    extra = []
    if is_averse and not all(comm.gather(np.allclose(own_cost, first.cost, _SAME_COST, 0))):
        extra = [BlockPart(np.arange(size), [], own_cost - first.cost)]
    if not split:
        every = tuple(range(len(problem.form.expected or ())))
        whole = BlockPart(np.arange(size), problem.second_stages, rows=every)
        return [Stages(np.arange(size), first, [whole, *extra])]

    # One more column stands for the second stages that depend on no plan.
    mine = {s: s.block.plan_columns if s.block.form.plan_size else [size] for s in problem.second_stages}
    second_stages = [columns for share in comm.gather(list(mine.values())) for columns in share]
    rows = [row if len(row) else [0] for row in np.split(first.matrix.indices, first.matrix.indptr[1:])[:-1]]
    tied = _tied_columns(problem, mine, comm)
    part_of = _linked(second_stages + tied, size + 1)
    block_of = _linked(second_stages + tied + rows, size + 1)
    if is_averse:  # a risk measure ties all parts together
        block_of[:] = 0
    parts = np.unique(np.array([part_of[columns[0]] for columns in second_stages], int))
    block_of_row = block_of[[row[0] for row in rows]]
    blocks = []
    for block in np.unique([*block_of[:size], *block_of[parts], *block_of_row]):
        columns = np.flatnonzero(block_of[:size] == block)
        kept = np.flatnonzero(block_of_row == block)
        own = Program(
            **{name: getattr(first, name)[columns] for name in ("cost", "lower", "upper", "integer")},
            matrix=first.matrix[kept][:, columns],
            row_lower=first.row_lower[kept],
            row_upper=first.row_upper[kept],
        )
        members = []
        for part in parts[block_of[parts] == block]:
            inside = [stage for stage, at in mine.items() if part_of[at[0]] == part]
            expected = tuple(row for row, at in enumerate(tied) if part_of[at[0]] == part)
            members.append(BlockPart(np.flatnonzero(part_of[columns] == part), inside, rows=expected))
        blocks.append(Stages(columns, own, members + extra))
    return blocks


def _tied_columns(problem: Problem, columns: dict[SecondStage, Any], comm: Communicator) -> list[Any]:
    """For each expected row, one of the `columns` of each stage that it is about on any rank."""
    if not problem.form.expected:
        return []
    mine = [(row, at[0]) for stage, at in columns.items() for row in rows_of(problem, stage)]
    pairs = [pair for share in comm.gather(mine) for pair in share]
    return [[column for at, column in pairs if at == row] for row in range(len(problem.form.expected))]


def _linked(sets: Sequence[Any], count: int) -> Array:
    """For each of `count` items, the lowest one that a chain of `sets` links it to."""
    ends = np.array([(each[0], item) for each in sets for item in each], int).reshape(-1, 2).T
    label = components(ends[0], ends[1], count)
    return np.unique(label, return_index=True)[1][label]


def _first_stage(form: MatrixForm, comm: Communicator) -> Program:
    """The expected cost of the plan itself, and the limits that any rank puts on it."""
    shares = comm.gather(form.first_stage())
    if len(shares) == 1:
        return shares[0]
    distinct = {
        b"".join(a.tobytes() for a in (p.matrix.toarray(), p.row_lower, p.row_upper)): p for p in shares
    }.values()
    return replace(
        shares[0],
        cost=np.sum([share.cost for share in shares], axis=0),
        lower=np.max([share.lower for share in shares], axis=0),
        upper=np.min([share.upper for share in shares], axis=0),
        integer=np.any([share.integer for share in shares], axis=0),
        matrix=sparse.vstack([share.matrix for share in distinct], format="csr"),
        row_lower=np.concatenate([share.row_lower for share in distinct]),
        row_upper=np.concatenate([share.row_upper for share in distinct]),
    )
