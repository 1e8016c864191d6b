"""Expected rows in the master: each group of scenarios gets an allowance, and the allowances share the limit.

Scenarios solved at a multiplier give the cut  theta + multiplier x allowance >= their priced cost.  It is valid
at any multiplier, so cuts of all passes combine. A row may be exceeded at a price, so that every plan has a cost.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm, distinct
from epistock.solvers.benders.stages import Stages


class Softening(NamedTuple):
    """By expected row: how the method departs from it. See rounds.py."""

    cap: Array
    """The price at which the row may be exceeded."""
    margin: Array
    """By how much its limit is lowered."""


NO_ROWS = Softening(np.zeros(0), np.zeros(0))


def least_usage(form: MatrixForm) -> float:
    """A bound on any allowance: 0 if no usage can be negative, and otherwise -inf."""
    assert form.expected
    lower = distinct(form.lower)[:, form.plan_size :][:, form.expected.usage.any(axis=0)]
    return 0.0 if (form.expected.usage >= 0).all() and (lower >= 0).all() else -np.inf


class Allowances(NamedTuple):
    """The columns that a block's master has after those of its plan."""

    rows: Array
    """The block's expected rows, among the problem's."""
    by_group: Array
    """row x group."""
    excess: Array
    """By row."""
    limit: Array
    """Lowered by the margin."""
    cap: Array
    margin: Array

    @classmethod
    def of(cls, stages: Stages, group_count: int, limit: Array, softening: Softening) -> "Allowances":
        """`limit` is that of each of the problem's rows."""
        rows = np.array([row for part in stages.parts for row in part.rows], int)
        columns = len(stages.columns) + np.arange(len(rows) * (group_count + 1))
        table = columns.reshape(len(rows), group_count + 1)
        cap, margin = (each[rows] for each in softening)
        return cls(rows, table[:, :-1], table[:, -1], limit[rows] - margin, cap, margin)

    def places(self, rows: Sequence[int] | Array) -> Array:
        """Where some of the problem's rows are among the block's."""
        return np.array([self.rows.tolist().index(row) for row in rows], int)

    def added_to(self, stages: Stages, floor: float) -> Stages:
        """The block with these columns and the rows  allowances - excess <= limit.  `floor` bounds an allowance."""
        if not len(self.rows):
            return stages
        first = stages.first
        count, groups = self.by_group.shape
        size = count * (groups + 1)
        is_excess = np.arange(size) % (groups + 1) == groups
        wider = replace(
            first,
            cost=np.append(first.cost, np.where(is_excess, np.repeat(self.cap, groups + 1), 0)),
            lower=np.append(first.lower, np.where(is_excess, 0, floor)),
            upper=np.append(first.upper, np.full(size, np.inf)),
            integer=np.append(first.integer, np.zeros(size, bool)),
            matrix=sparse.hstack([first.matrix, sparse.csr_array((len(first.row_lower), size))], "csr"),
        )
        places = np.repeat(np.arange(count), groups + 1), len(first.cost) + np.arange(size)
        sums = sparse.csr_array((np.where(is_excess, -1.0, 1.0), places))
        parts = [
            part._replace(columns=np.append(part.columns, self.by_group[self.places(part.rows)]))
            for part in stages.parts
        ]
        return replace(stages, first=wider.with_limits(sums, self.limit), parts=parts)

    def padded(self, plan: Array) -> Array:
        """A plan of the block with allowances that meet their rows, in place of any that it has."""
        if not len(self.rows):
            return plan
        wider = np.append(plan[: self.by_group[0, 0]], np.zeros(self.by_group.size + len(self.rows)))
        wider[self.by_group] = np.maximum(self.limit, 0)[:, None] / self.by_group.shape[1]
        wider[self.excess] = np.maximum(-self.limit, 0)
        return wider
