"""From a plan of the relaxation to one with whole numbers that meets the first stage's constraints."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.program import Program
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.highs.lp import Lp
from epistock.solvers.highs.scaling import objective_scale
from epistock.solvers.highs.session import load_linear_part, new_highs, run_highs

_AMOUNT_WEIGHT = 10.0
"""An amount is bought because it saves more than it costs, so a warehouse is rather opened than emptied."""
_IDLE_WEIGHT = 1e-3
"""A variable without a cost is held in place by this share of the average variable's worth."""
_SEARCH = {"mip_rel_gap": 0.1, "mip_max_nodes": 20}
"""Any plan nearby will do. A limit on nodes, unlike one on time, gives the same plan in every run."""


def rounded_plan(first_stage: Program, plan: Array, deadline: Deadline) -> Array | None:
    """A feasible point of `first_stage` near `plan`, or None if a short search finds none."""
    size = len(plan)
    program = _distance_program(first_stage, plan)
    highs = new_highs(**_SEARCH)
    load_linear_part(highs, program, objective_scale(program))
    point = run_highs(highs, deadline, is_mip=True).point
    if point is None:
        return None
    # HiGHS leaves fractions that a big M turns into real amounts, so the amounts are found again.
    whole = np.round(point)
    fixed = replace(
        program,
        lower=np.where(program.integer, whole, program.lower),
        upper=np.where(program.integer, whole, program.upper),
        integer=np.zeros_like(program.integer),
    )
    point = Lp(fixed, deadline).solve(with_bound=False).point
    if point is None or not first_stage.is_feasible(point[:size]):
        return None
    return point[:size]


def _distance_program(first: Program, plan: Array) -> Program:
    """Minimise the weighted sum of up + down, where  x - up + down = plan  and x meets the first stage."""
    size = len(plan)
    typical_worth = float(np.abs(first.cost) @ np.abs(plan)) / size or 1.0
    weights = np.abs(first.cost) * np.where(first.integer, 1.0, _AMOUNT_WEIGHT)
    weights += _IDLE_WEIGHT * typical_worth / np.maximum(np.abs(plan), 1.0)
    identity = sparse.eye_array(size)
    return Program(
        cost=np.concatenate([np.zeros(size), weights, weights]),
        lower=np.append(first.lower, np.zeros(2 * size)),
        upper=np.append(first.upper, np.full(2 * size, np.inf)),
        integer=np.append(first.integer, np.zeros(2 * size, bool)),
        matrix=sparse.block_array(
            [[first.matrix, None, None], [identity, -identity, identity]], format="csr"
        ),
        row_lower=np.append(first.row_lower, plan),
        row_upper=np.append(first.row_upper, plan),
    )
