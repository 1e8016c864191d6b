"""The digest by which a checkpoint knows its medical problem. Format 1 fixes every byte of it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.instance import PARAMETERS, Instance
from epistock.model.penalties.penalty import Penalty
from epistock.model.two_stage.fingerprint import digest


def data_digests(
    case: Instance, penalties: Sequence[Penalty], mu: float, probability: Array, *by_scenario: Array
) -> Iterator[bytes]:
    """One digest for each scenario, of the data that the model is built from."""
    # A user's function is known by its values, rounded because machines differ in the last digit.
    shortage, demand = np.meshgrid(np.geomspace(1e-3, 1e5, 41), [1.0, 30.0, 1000.0])
    with np.errstate(all="ignore"):
        curves = [[f"{value:.8g}" for value in penalty(shortage, demand).flat] for penalty in penalties]
    pieces = [len(penalty.pieces) for penalty in penalties]
    numbers = [getattr(case, name) for name in PARAMETERS]
    shared = digest(case.shape, case.kinds, float(mu), curves, pieces, *numbers)
    for scenario in zip(probability.tolist(), *by_scenario, strict=True):
        yield digest(shared, *scenario)


def restate_as_inequalities(m: Any, case: Instance, penalties: Sequence[Penalty], mu: float) -> None:
    """Write (30) with its running sums and without slacks, which is the form that a changed model's digest has."""
    for j, rule, penalty in zip(case.supplies, case.rules, penalties, strict=True):
        for i in case.hospitals:
            demands = [m.demand[i, j, t].expr for t in case.days]
            none = [0] * len(case.days)
            arrivals = [m.purchased[i, j, t] + m.donated[i, j, t] + m.from_stock[i, j, t] for t in case.days]
            sums = rule.shortages(demands, none), rule.shortages(none, arrivals)
            for t, demand, need, less_cover in zip(case.days, demands, *sums, strict=True):
                for h, piece in enumerate(penalty.pieces):
                    row = less_cover - m.unmet[i, j, t, h] <= -(need - piece.threshold(demand))
                    m.unmet_covers_shortage[i, j, t, h].set_value(row)
                    m.unmet[i, j, t, h].setub(need + 1 if mu or piece.curve else None)
                    m.unmet_slack[i, j, t, h].fix(0)
