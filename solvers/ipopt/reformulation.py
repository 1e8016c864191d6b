"""A program rewritten for an interior-point method, and the way back to its own variables."""

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.program import Program


class Reformulation:
    """The same optimum in variables that Newton's method handles well.

    The argument of each softplus is split into t - w, as `Term.split_derivatives` explains. Columns that a
    limit of zero fixes are left out, since they would leave the program no interior. The split needs fewer iterations
    than continuation in mu, which is kept for when the direct attempt fails.
    """

    def __init__(self, program: Program, diagonal: Array) -> None:
        self.program = program
        self.diagonal = diagonal
        width = len(program.cost)
        lower, upper = program.implied_bounds()
        self.split = np.concatenate([np.zeros(0, int), *(term.columns for term in program.convex if term.mu)])
        self.backed, self.slacks = _slacks_of(program, self.split)
        upper[self.slacks] = 0
        self.kept = np.flatnonzero(upper > lower)
        self.fixed = np.where(upper > lower, 0.0, lower)
        self.split = self.split[np.isin(self.split, self.kept)]
        identity = sparse.eye_array(width, format="csc")
        self.plus = sparse.hstack([identity[:, self.kept], 0 * identity[:, self.split]]).tocsr()
        self.minus = sparse.hstack([0 * identity[:, self.kept], identity[:, self.split]]).tocsr()
        self.plus.eliminate_zeros()
        self.minus.eliminate_zeros()

        matrix = (program.matrix @ (self.plus - self.minus)).tocsr()
        self.rows = np.flatnonzero(np.diff(matrix.indptr))
        self.matrix = matrix[self.rows]
        used = program.matrix @ self.fixed
        self.row_lower, self.row_upper = ([program.row_lower, program.row_upper] - used)[:, self.rows]
        lower = program.lower[self.kept]
        lower = np.where(np.isin(self.kept, self.split), np.maximum(lower, 0), lower)
        self.lower = np.concatenate([lower, np.zeros(len(self.split))])
        self.upper = np.concatenate([program.upper[self.kept], np.full(len(self.split), np.inf)])

        curved = np.unique(np.concatenate([np.flatnonzero(diagonal), *(t.columns for t in program.convex)]))
        self._curved = np.intersect1d(curved, self.kept)
        t = np.searchsorted(self.kept, self._curved)
        w = len(self.kept) + np.arange(len(self.split))
        partner = np.searchsorted(self.kept, self.split)
        self.hessian_pattern = np.concatenate([t, w, w]), np.concatenate([t, partner, w])

    def to_original(self, inner: Array) -> Array:
        """The program's own variables."""
        point: Array = self.fixed + self.plus @ inner - self.minus @ inner
        point[self.slacks] = np.maximum(self.program.lower[self.backed] - point[self.backed], 0)
        point[self.backed] += point[self.slacks]
        return point

    def objective(self, inner: Array, widening: float) -> tuple[float, Array, Array]:
        """The value, the gradient and the Hessian's entries, with every mu multiplied by `widening`."""
        program = self.program
        t = self.fixed + self.plus @ inner
        w = self.minus @ inner
        value = program.constant + program.cost @ (t - w) + self.diagonal @ t**2 / 2
        by_t = program.cost + self.diagonal * t
        by_w = -program.cost
        by_tt = self.diagonal.copy()
        by_tw = np.zeros_like(t)
        by_ww = np.zeros_like(t)
        for term in program.convex:
            at = term.columns
            cost, *derivatives = term.piece.split_derivatives(t[at], w[at], term.demand, term.mu * widening)
            value += term.weight @ cost
            for total, part in zip((by_t, by_w, by_tt, by_tw, by_ww), derivatives, strict=True):
                total[at] += term.weight * part
        hessian = np.concatenate([by_tt[self._curved], by_tw[self.split], by_ww[self.split]])
        return float(value), self.plus.T @ by_t + self.minus.T @ by_w, hessian


def _slacks_of(program: Program, columns: Array) -> tuple[Array, Array]:
    """Those `columns` that have a slack, which is a free column with the opposite entries, and their slacks.

    A split column can go below zero by itself, so it needs no slack.
    """
    keys = np.random.default_rng(0).random(len(program.row_lower)) @ program.matrix
    is_free = (program.cost == 0) & (program.lower == 0) & np.isinf(program.upper)
    slack_with = dict(zip(-keys[is_free], np.flatnonzero(is_free), strict=True))
    backed = columns[(program.cost[columns] == 0) & np.isin(keys[columns], -keys[is_free])]
    return backed, np.array([slack_with[key] for key in keys[backed]], int)
