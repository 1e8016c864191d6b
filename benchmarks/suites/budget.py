"""A change to the model that the suite `network` names."""

from typing import Any

import pyomo.environ as pyo


def binding(model: Any) -> None:
    """One budget for all supplies of `wuhan-ample`, well below what its best plan spends."""
    model.budget = pyo.Constraint(expr=model.storage_cost <= 3e8)
