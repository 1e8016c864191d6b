"""The Pyomo components and domains that the compiler understands. All others are refused by name."""

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo

from epistock.model.errors import InputError

_COMPILED = {pyo.Block, pyo.Var, pyo.Param, pyo.Expression, pyo.Constraint, pyo.Objective}
# These restrict nothing by themselves.
_INERT = {
    "Set",
    "SetOf",
    "RangeSet",
    "Suffix",
    "Port",
    "BooleanVar",
    "ExternalFunction",
    "BuildAction",
    "BuildCheck",
}

_TRANSFORMATIONS = {
    "Disjunct": ["gdp.bigm"],
    "Disjunction": ["gdp.bigm"],
    "LogicalConstraint": ["core.logical_to_linear"],
    "Complementarity": ["mpec.simple_disjunction", "gdp.bigm"],
    "Arc": ["network.expand_arcs"],
    "ContinuousSet": ["dae.finite_difference"],
    "DerivativeVar": ["dae.finite_difference"],
    "Integral": ["dae.finite_difference"],
}
_SOS_ADVICE = "Write it with binary variables. For a Piecewise, pw_repn='INC' does that."


def check_components(model: pyo.ConcreteModel) -> None:
    """Refuse the first active component that the matrix form would leave out."""
    for component in model.component_objects(active=True):
        if component.ctype not in _COMPILED and (advice := _advice(component)):
            raise InputError(
                f"The {component.ctype.__name__} '{component.name}' is not a linear constraint, "
                f"so it cannot be solved as it stands. {advice}"
            )


def check_domains(variables: Iterable[Any]) -> None:
    """Refuse a variable whose domain is not an interval of real numbers or of integers."""
    one_per_domain = {id(variable.domain): variable for variable in variables if not variable.fixed}
    for variable in one_per_domain.values():
        if not _is_interval(variable):
            raise InputError(
                f"The variable '{variable.name}' has the domain {variable.domain}, which is not an interval of "
                "real numbers or of integers. Write steps as a multiple of an integer variable, and a choice "
                "among values with binary variables."
            )


def _advice(component: Any) -> str | None:
    """How to rewrite a component, or None if it restricts nothing."""
    kind = component.ctype.__name__
    if kind == "Suffix" and component.local_name == "sosno" and len(component):  # AMPL's way to declare SOS
        return _SOS_ADVICE
    if kind in _INERT:
        return None
    if kind == "ContinuousSet" and "scheme" in component.get_discretization_info():
        return None
    # A transformation may deactivate each member of an indexed component and leave the whole active.
    if component.is_indexed() and not any(getattr(member, "active", True) for member in component.values()):
        return None
    if kind == "SOSConstraint":
        return _SOS_ADVICE
    steps = [
        f"pyo.TransformationFactory('{name}').apply_to(model)" for name in _TRANSFORMATIONS.get(kind, ())
    ]
    return f"Call {' and then '.join(steps)} first." if steps else "Write it with Var and Constraint."


def _is_interval(variable: Any) -> bool:
    try:
        return bool(variable.is_continuous() or variable.is_integer())
    except (TypeError, ValueError):  # the domain holds something other than numbers
        return False
