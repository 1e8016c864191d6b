"""A problem taken apart: into independent blocks, and each block into its first and its second stage."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import Block, MatrixForm
from epistock.model.two_stage.program import Program
from epistock.solvers.core.blocks import common_blocks
from epistock.solvers.core.run import Run
from epistock.solvers.parallel.communicator import Communicator


@dataclass(frozen=True, eq=False)
class Stages:
    """One block. Its first stage is the same on all ranks, and its second has this rank's scenarios."""

    block: Block
    first: Program
    second: MatrixForm


def take_apart(form: MatrixForm, run: Run) -> list[Stages]:
    """The stages of each block. This is collective."""
    blocks = common_blocks(form, run.comm, run.options.split)
    return [Stages(block, _first_stage(block.form, run.comm), _second_stage(block.form)) for block in blocks]


def _first_stage(form: MatrixForm, comm: Communicator) -> Program:
    """The expected cost of the plan itself, and the limits that any rank puts on it."""
    size, rows = form.plan_size, np.flatnonzero(form.is_plan_row)
    mine = form.matrix(0)[rows][:, :size], form.row_lower[0, rows], form.row_upper[0, rows]
    distinct = {
        (m.toarray().tobytes(), low.tobytes(), high.tobytes()): (m, low, high)
        for m, low, high in comm.gather(mine)
    }
    matrices, row_lower, row_upper = zip(*distinct.values(), strict=True)
    lower, upper, integer = zip(*comm.gather((*form.plan_bounds, form.integer[:size])), strict=True)
    return Program(
        cost=comm.sum(form.probability @ form.cost[:, :size]),
        lower=np.max(lower, axis=0),
        upper=np.min(upper, axis=0),
        integer=np.any(integer, axis=0),
        matrix=sparse.vstack(matrices, format="csr"),
        row_lower=np.concatenate(row_lower),
        row_upper=np.concatenate(row_upper),
    )


def _second_stage(form: MatrixForm) -> MatrixForm:
    """`form` without the plan's cost, bounds, integers and own rows."""
    form = form.restrict(np.flatnonzero(~form.is_plan_row), np.arange(len(form.column_names)))

    def with_plan(table: Array, value: float) -> Array:
        changed = np.array(table[:1] if table.strides[0] == 0 else table, order="C")
        changed[:, : form.plan_size] = value
        return np.broadcast_to(changed, table.shape)

    lower, upper = with_plan(form.lower, -np.inf), with_plan(form.upper, np.inf)
    return replace(form, cost=with_plan(form.cost, 0), lower=lower, upper=upper, integer=form.integer & False)
