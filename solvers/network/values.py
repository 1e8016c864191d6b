"""The multipliers of the medical model, from which its shadow prices follow."""

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.problem import MedicalProblem
from epistock.solvers.core.run import Run
from epistock.solvers.network.dispatch import Dispatch
from epistock.solvers.network.interior import InteriorPoint, Recourse
from epistock.solvers.network.supply import Supply

_GAP = 1e-10


def delivery_values(problem: MedicalProblem, storage: Array | None, run: Run) -> Array:
    """What a unit is worth once it has arrived: scenario x hospital x supply x day, not weighted.

    These are optimal multipliers, under the plan `storage` if that is given. Where they are not unique they
    lie in the middle of their range. Every scenario must have a positive probability.
    """
    values = np.empty((len(problem.scenarios), *problem.instance.shape))
    for j in range(values.shape[2]):
        supply = Supply(problem, j, run)
        parts = _solved(supply, None if storage is None else storage[:, j])
        for share, part in zip(supply.shares, parts, strict=True):
            worth = share.values(share.multipliers(part.network, part.point.potential))
            values[share.scenarios, :, j] = share.unpack(worth)
    return values


def _solved(supply: Supply, storage: Array | None) -> list[Recourse]:
    if storage is None:
        method = InteriorPoint(supply)
        for _ in method.converge(_GAP):
            pass
        return method.parts
    parts = [Dispatch(share, storage) for share in supply.shares]
    supply.run.map(lambda part: part.solve(_GAP), parts)
    return list(parts)
