"""A user's rho setter, called for each scenario as mpi-sppy does without bundles."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo

from epistock.model.arrays import Array
from epistock.model.errors import InputError


def rho_of(scenario: Any, default: Array, setter: Callable[[Any], Any]) -> Array:
    """The rho of each first-stage variable that `setter` gives in `scenario`, and `default` where it gives none."""
    plan = scenario._mpisppy_node_list[0].nonant_vardata_list
    # A setter may read these tables, which mpi-sppy gives only to the bundle.
    if not hasattr(scenario, "_mpisppy_data"):
        scenario._mpisppy_data = pyo.Block()
    known = scenario._mpisppy_data
    known.nonant_indices = {("ROOT", n): variable for n, variable in enumerate(plan)}
    known.varid_to_nonant_index = {id(variable): at for at, variable in known.nonant_indices.items()}
    try:
        given = dict(setter(scenario))
    except Exception as error:
        raise InputError(
            f"The rho_setter fails with {type(error).__name__}: {error}. "
            "It gets a scenario's model, and must return pairs of id(variable) and rho."
        ) from error
    if not given.keys() <= known.varid_to_nonant_index.keys():
        raise InputError("The rho_setter must pair each rho with id(variable), for a first-stage variable.")
    found = [given.get(id(variable), rho) for variable, rho in zip(plan, default.tolist(), strict=True)]
    for variable, rho in zip(plan, found, strict=True):
        if not isinstance(rho, Real) or not 0 < float(rho) < math.inf:
            raise InputError(f"The rho_setter gives {rho} for {variable.name}. Give a number above 0.")
    return np.array(found, float)


def common_rho(by_scenario: Array) -> Array:
    """One rho for each variable. With several, the multipliers would not cancel, and PH would miss the optimum."""
    is_shared = (by_scenario == by_scenario[0]).all(axis=0)
    return np.where(is_shared, by_scenario[0], by_scenario.mean(axis=0))
