"""The labels of Pyomo's variables and constraints, for a layout."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from epistock.model.two_stage.layout import Family, Labels


def set_over(members: Iterable[Any], *axes: str) -> pyo.Set:
    """A Pyomo set that names the parts of its members. Whatever it indexes gets these `axes` in the layout."""
    size = {"dimen": len(axes)} if len(axes) > 1 else {}
    labelled = pyo.Set(initialize=list(members), **size)
    labelled.axes = axes
    return labelled


def in_expectation(constraint: Any) -> None:
    """Mark a constraint as one that holds on average over the scenarios, and not in each of them."""
    constraint.holds_in_expectation = True


def is_in_expectation(row: Any) -> bool:
    """Whether a single row belongs to a constraint that is marked so."""
    return getattr(row.parent_component(), "holds_in_expectation", False)


def axes_of(component: Any) -> tuple[str, ...]:
    """What each part of the component's index is. A set that does not say lends its own name."""
    axes: list[str] = []
    if not component.is_indexed():
        return ()
    for factor in component.index_set().subsets():
        if not isinstance(factor.dimen, int):  # its members differ in length
            return ()
        is_named = factor.parent_block() is not None
        name = factor.local_name if is_named else ""
        axes += getattr(factor, "axes", [name] * factor.dimen)
    return tuple(axes)


def labels_of(items: Sequence[Any]) -> Labels:
    """The labels of single variables or constraints."""
    code_of: dict[int, int] = {}
    families: list[Family] = []
    codes = []
    indices = []
    for item in items:
        parent = item.parent_component()
        if id(parent) not in code_of:
            code_of[id(parent)] = len(families)
            families.append(Family("") if parent is None else Family(parent.name, axes_of(parent)))
        codes.append(code_of[id(parent)])
        index = None if parent is None else item.index()  # a member outlives a component that was replaced
        if type(index) is not tuple:
            index = () if index is None else (index,)
        indices.append(index)
    return Labels(tuple(families), np.array(codes, int), np.fromiter(indices, object, len(indices)))
