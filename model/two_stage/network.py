"""A second stage as a flow network, derived from its matrix form.

    minimise  cost . flow   subject to  inflow - outflow = demand at each node,  flow >= 0

Every row is a node and every column an arc. That is possible if, after flipping the signs of some rows, each
column has at most one +1 (its head) and one -1 (its tail). A missing end is the ground, the last node, which
takes up any balance. For one supply of the medical model the result is:

    purchases of day t  --y-->  +--------+  <--theta--  the ground, or for a supply
    donations of day t  --z-->  | cell   |  ---slack->  that lasts, the cell of the
    stock of hospital i --s-->  | (i, t) |              next day
                                +--------+

An inequality adds an arc for its slack, a free column becomes two opposite arcs, and an arc with a capacity
is fed from a node of its own that holds that capacity. The plan and the scenario change only the numbers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.penalties.term import SMOOTHING_REACH
from epistock.model.two_stage.matrix_form import Block, MatrixForm, components, distinct, varies


class NotANetworkError(Exception):
    """The message says what stands in the way."""


@dataclass(frozen=True, eq=False)
class SecondStage:
    """A part of a problem that is independent of the others once the plan is fixed."""

    block: Block
    costs: dict[str, MatrixForm]
    """Its form with each named part of the objective in place of the whole."""

    @cached_property
    def network(self) -> "Network":
        """Its flow network. This raises `NotANetworkError` if there is none."""
        return Network(self.block.form)

    @cached_property
    def obstacle(self) -> str | None:
        """Why it is not a network, or None if it is one."""
        try:
            _ = self.network
        except NotANetworkError as error:
            return str(error)
        return None


class Network:
    """The graph of `form`, which has no rows about the plan alone. Its methods take any of the form's scenarios.

    The columns of convex terms are the first `pairs` arcs, and arc `pairs + a` is a free one against arc `a`.
    """

    def __init__(self, form: MatrixForm) -> None:
        size, self._width = form.plan_size, form.recourse_size
        self._convex = np.concatenate([np.zeros(0, int), *(term.columns - size for term in form.convex)])
        is_recourse = form.entry_columns >= size
        if varies(
            form.entry_values[:, is_recourse] if form.entry_values.strides[0] else form.entry_values
        ).any():
            raise NotANetworkError("the coefficients of its variables are random")
        matrix = form.matrix(0)[:, size:]
        matrix.eliminate_zeros()

        # A row on a single column is taken as its bound, if the column already has its two rows.
        is_alone = np.bincount(form.entry_rows, minlength=matrix.shape[0]) == 1
        alone = np.flatnonzero(is_alone & (np.diff(matrix.indptr) == 1))
        is_crowded = np.bincount(matrix.indices, minlength=self._width) > 2
        self._bound_rows = alone[is_crowded[matrix.indices[matrix.indptr[alone]]]]
        self._bound_matrix = matrix[self._bound_rows]
        lower, upper = self._bounds(form)
        is_open = (lower != upper).any(axis=0)
        has_lower, has_upper = _is_finite(lower), _is_finite(upper)
        self._start_side = np.select([has_lower, has_upper], [1, -1], 0)
        if form.integer[size:][is_open].any():
            raise NotANetworkError("it has integer variables")

        has_top, has_bottom = _is_finite(form.row_upper), _is_finite(form.row_lower)
        is_node = has_top | has_bottom
        is_node[self._bound_rows] = False
        self._rows = np.concatenate([np.flatnonzero(is_node & has_top), np.flatnonzero(is_node & ~has_top)])
        self._tops = int((is_node & has_top).sum())
        slacks = np.flatnonzero(
            (distinct(form.row_lower) != distinct(form.row_upper)).any(axis=0)[self._rows]
        )
        slack_signs = np.where(slacks < self._tops, 1.0, -1.0)
        entries = matrix[self._rows] @ sparse.diags_array(is_open.astype(float))
        self._factors = _row_factors(entries, slacks, slack_signs, form.column_names[size:])
        self._matrix = sparse.diags_array(self._factors) @ matrix[self._rows]

        # The candidates for arcs are the columns, then the slacks.
        count, nodes = self._width + len(slacks), len(self._rows)
        ends = np.full((2, count), -1)
        entries = entries.tocoo()
        ends[(entries.data * self._factors[entries.row] > 0).astype(int), entries.col] = entries.row
        ends[(slack_signs * self._factors[slacks] > 0).astype(int), np.arange(self._width, count)] = slacks
        is_ranged = (has_top & has_bottom)[self._rows[slacks]]
        is_capped = np.concatenate([has_lower & has_upper & is_open, is_ranged])
        self._capped_columns, self._ranged_nodes = np.flatnonzero(is_capped[: self._width]), slacks[is_ranged]
        is_arc = np.append(is_open, np.ones(len(slacks), bool)) & (is_capped | (ends[0] != ends[1]))
        side = np.append(self._start_side, np.ones(len(slacks), int))
        self._check_loose_columns(form, is_open & ~is_arc[: self._width])

        self.node_count = nodes + int(is_capped.sum()) + 1
        tails, heads = ends % self.node_count
        self._capped_tails, holders = tails[is_capped], np.arange(nodes, self.node_count - 1)
        tails[is_capped] = holders
        forward, backward = np.flatnonzero(is_arc & (side >= 0)), np.flatnonzero(is_arc & (side <= 0))
        self.tails = np.concatenate([tails[forward], heads[backward], holders])
        self.heads = np.concatenate([heads[forward], tails[backward], self._capped_tails])
        self.columns = np.concatenate([forward, backward, np.full(len(holders), count)]).clip(max=self._width)
        """The second-stage column of each arc. One past the last stands for none."""
        self.directions = np.repeat([1.0, -1.0, 0.0], [len(forward), len(backward), len(holders)])
        """How much a unit of each arc's flow adds to its column."""
        self.pairs = len(self._convex)
        if components(self.tails, self.heads, self.node_count).any():
            raise NotANetworkError("some of its equations are redundant")
        if self.pairs:
            self._put_pairs_first(form)

        node_of = np.full(len(form.row_names), -1)
        node_of[self._rows] = np.arange(nodes)
        self._plan_entries = np.flatnonzero(~is_recourse & (node_of[form.entry_rows] >= 0))
        self.plan_nodes = node_of[form.entry_rows[self._plan_entries]]
        self.plan_columns = form.entry_columns[self._plan_entries]
        """Each first-stage column in `plan_columns` supplies the node beside it in `plan_nodes`."""

    def costs(self, form: MatrixForm) -> Array:
        """scenario x arc, or one row if the scenarios share it. Convex terms are left out."""
        cost = np.pad(distinct(form.cost)[:, form.plan_size :], ((0, 0), (0, 1)))
        return np.ascontiguousarray(cost[:, self.columns] * self.directions)

    def demands(self, form: MatrixForm) -> Array:
        """scenario x node, with a plan of zero."""
        demands, nodes = np.zeros((self.node_count, len(form.probability))), len(self._rows)
        demands[: self._tops] = form.row_upper.T[self._rows[: self._tops]]
        demands[self._tops : nodes] = form.row_lower.T[self._rows[self._tops :]]
        demands[:nodes] *= self._factors[:, None]
        if (start := self._start(form)).any():
            demands[:nodes] -= self._matrix @ start.T
        if len(self._capped_tails):
            (lower, upper), at, ranged = (
                self._bounds(form),
                self._capped_columns,
                self._rows[self._ranged_nodes],
            )
            ranges = (form.row_upper[:, ranged] - form.row_lower[:, ranged]) * abs(
                self._factors[self._ranged_nodes]
            )
            demands[nodes : nodes + len(at)] = (lower[:, at] - upper[:, at]).T
            demands[nodes + len(at) : -1] = -ranges.T
            np.subtract.at(demands, self._capped_tails, demands[nodes:-1].copy())
        demands[-1] = 0
        return np.ascontiguousarray(demands.T)

    def plan_supplies(self, form: MatrixForm) -> Array:
        """What a unit of each of `plan_columns` supplies: scenario x entry, or one row for all scenarios."""
        return distinct(form.entry_values)[:, self._plan_entries] * self._factors[self.plan_nodes]

    def fixed_costs(self, form: MatrixForm) -> Array:
        """Each scenario's second-stage cost when nothing flows, apart from its convex terms."""
        return form.constant + (distinct(form.cost)[:, form.plan_size :] * self._start(form)).sum(axis=1)

    def recourse(self, form: MatrixForm, flows: Array, arcs: Array) -> Array:
        """scenario x column, from the `flows` on some `arcs`. Both are scenario x entry, or broadcast to it."""
        count, width = len(flows), self._width + 1
        places = self.columns[arcs] * count + np.arange(count)[:, None]
        values = np.bincount(places.ravel(), (flows * self.directions[arcs]).ravel(), count * width)
        values = values.astype(float, copy=False)  # without any arc, bincount gives integers
        values = values.reshape(width, count)[:-1].T  # a matrix form's tables are stored by column too
        if (start := self._start(form)).any():
            values += start
        if self.pairs:  # a smoothed term's column may be negative, and takes over the flow against it
            own, against = self._convex, self.columns[self.pairs : 2 * self.pairs]
            difference = values[:, own] - values[:, against]
            values[:, own] = np.maximum(difference, distinct(form.lower)[:, form.plan_size + own])
            values[:, against] = values[:, own] - difference
        return values

    def _bounds(self, form: MatrixForm) -> tuple[Array, Array]:
        """The bounds of the second-stage columns as arcs."""
        lower, upper = (distinct(table)[:, form.plan_size :] for table in (form.lower, form.upper))
        if len(self._convex):
            lower, upper = lower.copy(), upper.copy()
            lower[:, self._convex], upper[:, self._convex] = 0, np.inf
        if len(rows := self._bound_rows):
            sides = np.array([form.row_lower[:, rows], form.row_upper[:, rows]]) / self._bound_matrix.data
            low, high = np.where(self._bound_matrix.data > 0, sides, sides[::-1])
            lower, upper = (
                np.array(np.broadcast_to(side, (len(low), self._width))) for side in (lower, upper)
            )
            np.maximum.at(lower.T, self._bound_matrix.indices, low.T)
            np.minimum.at(upper.T, self._bound_matrix.indices, high.T)
        return lower, upper

    def _start(self, form: MatrixForm) -> Array:
        """The columns' values when nothing flows."""
        lower, upper = self._bounds(form)
        return np.where(self._start_side > 0, lower, np.where(self._start_side < 0, upper, 0))

    def _check_loose_columns(self, form: MatrixForm, is_loose: Array) -> None:
        """A column that is in no row stays at its start, which must then be its best value."""
        cost, side = distinct(form.cost)[:, form.plan_size :][:, is_loose], self._start_side[is_loose]
        if ((cost != 0) & (cost * side <= 0)).any() or is_loose[self._convex].any():
            raise NotANetworkError("one of its variables is in no constraint")

    def _put_pairs_first(self, form: MatrixForm) -> None:
        arc_of = np.full(self._width + 1, -1)
        arc_of[self.columns] = np.arange(len(self.columns))
        is_free = np.abs(self.costs(form)).max(axis=0) == 0
        own = arc_of[self._convex]
        can_pair = is_free & (self.directions > 0) & (self.columns < self._width)
        can_pair[own] = False
        can_pair &= ~np.append(self._start(form).any(axis=0), True)[self.columns]
        free = {(self.heads[a], self.tails[a]): a for a in np.flatnonzero(can_pair).tolist()}
        against = [free.pop(ends, -1) for ends in zip(self.tails[own], self.heads[own], strict=True)]
        is_changed = any(
            term.is_capped or (distinct(form.lower)[:, term.columns] != -SMOOTHING_REACH * term.mu).any()
            for term in form.convex
        )
        if is_changed or -1 in against or not is_free[own].all() or self._start(form)[:, self._convex].any():
            raise NotANetworkError("a variable of a nonlinear penalty has a limit or a cost of its own")
        order = np.concatenate([own, against, np.setdiff1d(np.arange(len(self.tails)), [own, against])])
        self.tails, self.heads = self.tails[order], self.heads[order]
        self.columns, self.directions = self.columns[order], self.directions[order]


def _is_finite(table: Array) -> Array:
    if varies(np.isfinite(distinct(table))).any():
        raise NotANetworkError("a limit exists in some scenarios only")
    return np.isfinite(table[0])


def _row_factors(entries: sparse.csr_array, slacks: Array, slack_signs: Array, names: Array) -> Array:
    """The factor of each row that leaves at most one +1 and one -1 in each column."""
    height = entries.shape[0]
    by_column = entries.tocsc()
    rows, values, counts = by_column.indices, by_column.data, np.diff(by_column.indptr)
    for column in np.flatnonzero(counts > 2):
        raise NotANetworkError(f"{names[column]} is in more than two constraints")
    scale = np.ones(height)
    scale[rows] = np.abs(values)
    for column in np.repeat(np.arange(len(counts)), counts)[np.abs(values) != scale[rows]]:
        raise NotANetworkError(f"{names[column]} is in a constraint whose coefficients differ in size")

    # Two-colour the rows. Node r stands for keeping row r, and node height + r for flipping it.
    first = by_column.indptr[:-1][counts == 2]
    one, other, must_differ = rows[first], rows[first + 1], values[first] * values[first + 1] > 0
    edges = (
        np.append(one, one + height),
        np.append(other + height * must_differ, other + height * ~must_differ),
    )
    label = components(*edges, 2 * height)
    kept, flipped = label[:height], label[height:]
    for column in np.flatnonzero(counts == 2)[kept[one] == flipped[one]]:
        raise NotANetworkError(f"the signs in the constraints of {names[column]} do not fit a flow")
    # Of the two colourings, take the one in which most slacks run to the ground: limits are then sources.
    votes = np.bincount(np.where(slack_signs < 0, kept[slacks], flipped[slacks]), minlength=2 * height)
    keeps = (votes[kept] > votes[flipped]) | ((votes[kept] == votes[flipped]) & (kept < flipped))
    return np.where(keeps, 1, -1) / scale
