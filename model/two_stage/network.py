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
from typing import NamedTuple

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.penalties.term import SMOOTHING_REACH
from epistock.model.two_stage.matrix_form import Block, MatrixForm, components, distinct, varies

_GROUND = -1
"""The last node."""


class NotANetworkError(Exception):
    """The message says what stands in the way."""


@dataclass(frozen=True, eq=False)
class SecondStage:
    """A part of a problem that is independent of the others once the plan is fixed."""

    block: Block
    costs: dict[str, MatrixForm]
    """The block's form with each named part of the objective in place of the whole."""

    @cached_property
    def network(self) -> "Network":
        """The block as a flow network. This raises `NotANetworkError` if there is none."""
        return Network(self.block.form)

    @cached_property
    def obstacle(self) -> str | None:
        """Why the block is not a network, or None if it is one."""
        try:
            _ = self.network
        except NotANetworkError as error:
            return str(error)
        return None


class _Candidates(NamedTuple):
    """What may become arcs: the second-stage columns, and after them the slacks of the inequalities."""

    tails: Array
    heads: Array
    is_capped: Array
    is_arc: Array
    start_side: Array
    """1 if its flow is measured up from its lower bound, -1 if down from its upper bound, and 0 if it is free."""


class Network:
    """The graph of `form`, which has no rows about the plan alone. Its methods take any of the form's scenarios.

    The columns of convex terms are the first `pairs` arcs, and arc `pairs + a` is a free one against arc `a`.
    """

    node_count: int
    tails: Array
    heads: Array
    columns: Array
    """The second-stage column of each arc. One past the last stands for none."""
    directions: Array
    """How much a unit of each arc's flow adds to its column."""
    plan_nodes: Array
    plan_columns: Array
    """Each first-stage column in `plan_columns` supplies the node beside it in `plan_nodes`."""

    def __init__(self, form: MatrixForm) -> None:
        self._width = form.recourse_size
        curved = (term.columns - form.plan_size for term in form.convex)
        self._convex = np.concatenate([np.zeros(0, int), *curved])
        self.pairs = len(self._convex)

        matrix = _recourse_matrix(form)
        self._take_rows_as_bounds(form, matrix)
        is_open, is_capped = self._read_bounds(form)
        self._take_rows_as_nodes(form)
        self._lay_arcs(self._candidates(form, matrix, is_open, is_capped))
        if self.pairs:
            self._put_pairs_first(form)
        self._attach_plan(form)

    # The steps of the constructor, in their order.

    def _take_rows_as_bounds(self, form: MatrixForm, matrix: sparse.csr_array) -> None:
        """A row on a single column is taken as its bound, if the column already has its two rows."""
        has_one_entry = np.bincount(form.entry_rows, minlength=matrix.shape[0]) == 1
        alone = np.flatnonzero(has_one_entry & (np.diff(matrix.indptr) == 1))
        is_crowded = np.bincount(matrix.indices, minlength=self._width) > 2
        self._bound_rows = alone[is_crowded[matrix.indices[matrix.indptr[alone]]]]
        self._bound_matrix = matrix[self._bound_rows]

    def _read_bounds(self, form: MatrixForm) -> tuple[Array, Array]:
        """Note where each column's flow starts. Returns whether it can move, and whether it has two bounds too."""
        lower, upper = self._bounds(form)
        is_open = (lower != upper).any(axis=0)
        has_lower = _is_finite(lower)
        has_upper = _is_finite(upper)
        self._start_side = np.select([has_lower, has_upper], [1, -1], 0)
        if form.integer[form.plan_size :][is_open].any():
            raise NotANetworkError("it has integer variables")
        return is_open, is_open & has_lower & has_upper

    def _take_rows_as_nodes(self, form: MatrixForm) -> None:
        """Each row with a finite side is a node, unless it is a bound. The first `_tops` demand their upper side."""
        has_top = _is_finite(form.row_upper)
        is_node = has_top | _is_finite(form.row_lower)
        is_node[self._bound_rows] = False
        self._rows = np.concatenate([np.flatnonzero(is_node & has_top), np.flatnonzero(is_node & ~has_top)])
        self._tops = int((is_node & has_top).sum())

    def _candidates(
        self, form: MatrixForm, matrix: sparse.csr_array, is_open: Array, is_capped: Array
    ) -> _Candidates:
        """Scale the nodes' rows to entries of +1 and -1, and read each column's and each slack's ends from them."""
        is_inequality = (distinct(form.row_lower) != distinct(form.row_upper)).any(axis=0)
        slacks = np.flatnonzero(is_inequality[self._rows])
        slack_signs = np.where(slacks < self._tops, 1.0, -1.0)
        at_nodes = matrix[self._rows]
        moving = at_nodes @ sparse.diags_array(is_open.astype(float))
        self._factors = _row_factors(moving, slacks, slack_signs, form.recourse_names)
        self._matrix = sparse.diags_array(self._factors) @ at_nodes

        entries = moving.tocoo()
        nodes = np.append(entries.row, slacks)
        items = np.append(entries.col, self._width + np.arange(len(slacks)))
        is_head = np.append(entries.data, slack_signs) * self._factors[nodes] > 0
        tails, heads = np.full((2, self._width + len(slacks)), _GROUND)
        tails[items[~is_head]] = nodes[~is_head]
        heads[items[is_head]] = nodes[is_head]

        is_ranged = np.isfinite(form.row_upper[0] - form.row_lower[0])[self._rows[slacks]]
        self._capped_columns = np.flatnonzero(is_capped)
        self._ranged_nodes = slacks[is_ranged]
        has_cap = np.append(is_capped, is_ranged)
        is_arc = np.append(is_open, np.ones(len(slacks), bool)) & (has_cap | (tails != heads))
        self._check_loose_columns(form, is_open & ~is_arc[: self._width])
        start_side = np.append(self._start_side, np.ones(len(slacks), int))
        return _Candidates(tails, heads, has_cap, is_arc, start_side)

    def _check_loose_columns(self, form: MatrixForm, is_loose: Array) -> None:
        """A column that is in no row stays at its start, which must then be its best value."""
        cost = distinct(form.cost)[:, form.plan_size :][:, is_loose]
        would_move = (cost != 0) & (cost * self._start_side[is_loose] <= 0)
        if would_move.any() or is_loose[self._convex].any():
            raise NotANetworkError("one of its variables is in no constraint")

    def _lay_arcs(self, candidates: _Candidates) -> None:
        """One arc for each way in which a candidate can move.

        One with a capacity starts at a new node, its holder, which returns the unused capacity to the old tail.
        """
        is_capped = candidates.is_capped
        self.node_count = len(self._rows) + int(is_capped.sum()) + 1
        tails = candidates.tails % self.node_count
        heads = candidates.heads % self.node_count
        holders = np.arange(len(self._rows), self.node_count - 1)
        self._capped_tails = tails[is_capped]
        tails[is_capped] = holders

        forward = np.flatnonzero(candidates.is_arc & (candidates.start_side >= 0))
        backward = np.flatnonzero(candidates.is_arc & (candidates.start_side <= 0))
        self.tails = np.concatenate([tails[forward], heads[backward], holders])
        self.heads = np.concatenate([heads[forward], tails[backward], self._capped_tails])
        items = np.concatenate([forward, backward, np.full(len(holders), self._width)])
        self.columns = items.clip(max=self._width)
        self.directions = np.repeat([1.0, -1.0, 0.0], [len(forward), len(backward), len(holders)])
        if components(self.tails, self.heads, self.node_count).any():
            raise NotANetworkError("some of its equations are redundant")

    def _put_pairs_first(self, form: MatrixForm) -> None:
        """Find for each arc of a convex term a free arc that runs against it, and put both at the front."""
        arc_of = np.full(self._width + 1, -1)
        arc_of[self.columns] = np.arange(len(self.columns))
        own = arc_of[self._convex]
        is_free = np.abs(self.costs(form)).max(axis=0) == 0
        starts_at_zero = np.append(~self.at_rest(form).any(axis=0), False)
        can_pair = is_free & (self.directions > 0) & starts_at_zero[self.columns]
        can_pair[own] = False
        reversed_arcs = {(self.heads[a], self.tails[a]): a for a in np.flatnonzero(can_pair).tolist()}
        against = [reversed_arcs.pop(ends, -1) for ends in zip(self.tails[own], self.heads[own], strict=True)]

        has_other_bounds = any(
            term.is_capped or (distinct(form.lower)[:, term.columns] != -SMOOTHING_REACH * term.mu).any()
            for term in form.convex
        )
        is_plain = is_free[own].all() and starts_at_zero[self._convex].all()
        if has_other_bounds or not is_plain or -1 in against:
            raise NotANetworkError("a variable of a nonlinear penalty has a limit or a cost of its own")
        order = np.concatenate([own, against, np.setdiff1d(np.arange(len(self.tails)), [own, against])])
        self.tails = self.tails[order]
        self.heads = self.heads[order]
        self.columns = self.columns[order]
        self.directions = self.directions[order]

    def _attach_plan(self, form: MatrixForm) -> None:
        """A first-stage column in a node's row changes that node's demand."""
        node_of = np.full(len(form.row_names), -1)
        node_of[self._rows] = np.arange(len(self._rows))
        is_plan_entry = form.entry_columns < form.plan_size
        self._plan_entries = np.flatnonzero(is_plan_entry & (node_of[form.entry_rows] >= 0))
        self.plan_nodes = node_of[form.entry_rows[self._plan_entries]]
        self.plan_columns = form.entry_columns[self._plan_entries]

    # From a form's numbers to the network's.

    @cached_property
    def is_source(self) -> Array:
        """Whether each node is one that no arc enters. The ground does not count as one."""
        is_source = np.bincount(self.heads, minlength=self.node_count) == 0
        is_source[_GROUND] = False
        return np.asarray(is_source)

    def costs(self, form: MatrixForm) -> Array:
        """scenario x arc, or one row if the scenarios share it. Convex terms are left out."""
        cost = np.pad(distinct(form.cost)[:, form.plan_size :], ((0, 0), (0, 1)))
        return np.ascontiguousarray(cost[:, self.columns] * self.directions)

    def demands(self, form: MatrixForm) -> Array:
        """scenario x node, with a plan of zero."""
        demands = np.zeros((self.node_count, len(form.probability)))
        nodes = len(self._rows)
        demands[: self._tops] = form.row_upper.T[self._rows[: self._tops]]
        demands[self._tops : nodes] = form.row_lower.T[self._rows[self._tops :]]
        demands[:nodes] *= self._factors[:, None]
        if (start := self.at_rest(form)).any():
            demands[:nodes] -= self._matrix @ start.T
        if len(
            self._capped_tails
        ):  # a holder has the capacity to send, and its arc's old tail must pass it on
            capacities = self._capacities(form)
            demands[nodes:_GROUND] = -capacities
            np.add.at(demands, self._capped_tails, capacities)
        demands[_GROUND] = 0
        return np.ascontiguousarray(demands.T)

    def plan_supplies(self, form: MatrixForm) -> Array:
        """What a unit of each of `plan_columns` supplies: scenario x entry, or one row for all scenarios."""
        return distinct(form.entry_values)[:, self._plan_entries] * self._factors[self.plan_nodes]

    def fixed_costs(self, form: MatrixForm) -> Array:
        """Each scenario's second-stage cost when nothing flows, apart from its convex terms."""
        return form.constant + (distinct(form.cost)[:, form.plan_size :] * self.at_rest(form)).sum(axis=1)

    def _capacities(self, form: MatrixForm) -> Array:
        """holder x scenario: the ranges of the columns with two bounds, and then of the rows with two sides."""
        lower, upper = self._bounds(form)
        columns = self._capped_columns
        rows = self._rows[self._ranged_nodes]
        of_columns = np.broadcast_to(
            upper[:, columns] - lower[:, columns], (len(form.probability), len(columns))
        )
        of_rows = (form.row_upper[:, rows] - form.row_lower[:, rows]) * abs(self._factors[self._ranged_nodes])
        return np.vstack([of_columns.T, of_rows.T])

    def _bounds(self, form: MatrixForm) -> tuple[Array, Array]:
        """The bounds of the second-stage columns as arcs."""
        lower = distinct(form.lower)[:, form.plan_size :]
        upper = distinct(form.upper)[:, form.plan_size :]
        if len(self._convex):
            lower = lower.copy()
            upper = upper.copy()
            lower[:, self._convex] = 0
            upper[:, self._convex] = np.inf
        if len(rows := self._bound_rows):
            sides = np.array([form.row_lower[:, rows], form.row_upper[:, rows]]) / self._bound_matrix.data
            low, high = np.where(self._bound_matrix.data > 0, sides, sides[::-1])
            lower = np.array(np.broadcast_to(lower, (len(low), self._width)))
            upper = np.array(np.broadcast_to(upper, (len(high), self._width)))
            np.maximum.at(lower.T, self._bound_matrix.indices, low.T)
            np.minimum.at(upper.T, self._bound_matrix.indices, high.T)
        return lower, upper

    def at_rest(self, form: MatrixForm) -> Array:
        """The columns' values when nothing flows."""
        lower, upper = self._bounds(form)
        return np.where(self._start_side > 0, lower, np.where(self._start_side < 0, upper, 0))

    # From the network's solution back to the form's.

    def recourse(self, form: MatrixForm, flows: Array, arcs: Array) -> Array:
        """scenario x column, from the `flows` on some `arcs`. Both are scenario x entry, or broadcast to it."""
        count = len(flows)
        width = self._width + 1
        places = self.columns[arcs] * count + np.arange(count)[:, None]
        values = np.bincount(places.ravel(), (flows * self.directions[arcs]).ravel(), count * width)
        values = values.astype(float, copy=False)  # without any arc, bincount gives integers
        values = values.reshape(width, count)[:-1].T  # a matrix form's tables are stored by column too
        if (start := self.at_rest(form)).any():
            values += start
        if self.pairs:  # a smoothed term's column may be negative, and takes over the flow against it
            own = self._convex
            against = self.columns[self.pairs : 2 * self.pairs]
            difference = values[:, own] - values[:, against]
            values[:, own] = np.maximum(difference, distinct(form.lower)[:, form.plan_size + own])
            values[:, against] = values[:, own] - difference
        return values

    @property
    def has_every_row(self) -> bool:
        """Whether no row was taken as a bound, so that `multipliers` leaves none out."""
        return not len(self._bound_rows)

    def multipliers(self, form: MatrixForm, potentials: Array) -> Array:
        """scenario x row, positive on a row's lower side, from the `potentials` (scenario x node)."""
        duals = np.zeros(form.row_upper.shape)
        duals[:, self._rows] = (potentials[:, : len(self._rows)] - potentials[:, [_GROUND]]) * self._factors
        return duals


def _recourse_matrix(form: MatrixForm) -> sparse.csr_array:
    """The entries of the second-stage columns, which all scenarios must share."""
    is_recourse = form.entry_columns >= form.plan_size
    if varies(distinct(form.entry_values))[is_recourse].any():
        raise NotANetworkError("the coefficients of its variables are random")
    matrix = form.matrix(0)[:, form.plan_size :]
    matrix.eliminate_zeros()
    return matrix


def _is_finite(table: Array) -> Array:
    """Whether each item of a scenario x item table is finite. The scenarios must agree on that."""
    if varies(np.isfinite(distinct(table))).any():
        raise NotANetworkError("a limit exists in some scenarios only")
    return np.isfinite(table[0])


def _row_factors(entries: sparse.csr_array, slacks: Array, slack_signs: Array, names: Array) -> Array:
    """The factor of each row that leaves at most one +1 and one -1 in each column."""
    by_column = entries.tocsc()
    crowded = np.flatnonzero(np.diff(by_column.indptr) > 2)
    if len(crowded):
        raise NotANetworkError(f"{names[crowded[0]]} is in more than two constraints")
    sizes = _row_sizes(by_column, names)
    return np.asarray(_row_signs(by_column, slacks, slack_signs, names) / sizes)


def _row_sizes(by_column: sparse.csc_array, names: Array) -> Array:
    """The one size that all coefficients of each row have."""
    sizes = np.ones(by_column.shape[0])
    sizes[by_column.indices] = np.abs(by_column.data)
    column_of_entry = np.repeat(np.arange(by_column.shape[1]), np.diff(by_column.indptr))
    odd = column_of_entry[np.abs(by_column.data) != sizes[by_column.indices]]
    if len(odd):
        raise NotANetworkError(f"{names[odd[0]]} is in a constraint whose coefficients differ in size")
    return sizes


def _row_signs(by_column: sparse.csc_array, slacks: Array, slack_signs: Array, names: Array) -> Array:
    """1 to keep each row or -1 to flip it, so that the two entries of a column have opposite signs."""
    height = by_column.shape[0]
    linking = np.flatnonzero(np.diff(by_column.indptr) == 2)
    first = by_column.indptr[linking]
    one = by_column.indices[first]
    other = by_column.indices[first + 1]
    must_differ = by_column.data[first] * by_column.data[first + 1] > 0

    # Two-colour the rows. Node r stands for keeping row r, and node height + r for flipping it.
    if_kept = np.where(must_differ, other + height, other)
    if_flipped = np.where(must_differ, other, other + height)
    colours = components(np.append(one, one + height), np.append(if_kept, if_flipped), 2 * height)
    kept, flipped = np.split(colours, [height])
    clashing = linking[kept[one] == flipped[one]]
    if len(clashing):
        raise NotANetworkError(f"the signs in the constraints of {names[clashing[0]]} do not fit a flow")

    # Of the two colourings, take the one in which most slacks run to the ground: limits are then sources.
    votes = np.bincount(np.where(slack_signs < 0, kept[slacks], flipped[slacks]), minlength=2 * height)
    keeps = (votes[kept] > votes[flipped]) | ((votes[kept] == votes[flipped]) & (kept < flipped))
    return np.where(keeps, 1, -1)
