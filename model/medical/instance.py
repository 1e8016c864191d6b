"""The data of one case: everything in the model that is known before the epidemic."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epistock.model.arrays import Array, Axes, check_labels, check_values, overlay
from epistock.model.errors import InputError, unknown
from epistock.model.medical.shortage import RULES, ShortageRule

PARAMETERS = {
    "distance_km": ("hospital",),
    "demand_per_patient": ("supply",),
    "transport_per_km": ("supply",),
    "storage_limit": ("supply",),
    "reserve_prices": ("hospital", "supply"),
    "penalties": ("hospital", "supply"),
    "capacities": ("hospital", "supply"),
    "patients": ("hospital", "day"),
    "prices": ("supply", "day"),
    "purchase_limits": ("supply", "day"),
    "donation_limits": ("supply", "day"),
    "penalty_weights": ("supply", "day"),
}
"""Each numeric field of an instance, and its axes."""

LIMITS = frozenset({"storage_limit", "capacities", "purchase_limits", "donation_limits"})
"""The fields in which inf means "no limit"."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Instance:
    """A case. Arrays are read-only and ordered like the labels; `table` gives them labelled."""

    hospitals: tuple[str, ...]
    supplies: tuple[str, ...]
    days: tuple[str, ...]
    kinds: tuple[str, ...]
    """Each supply's shortage rule: consumable or reusable (1), or backlog (31)."""
    distance_km: Array
    demand_per_patient: Array
    """d_j."""
    transport_per_km: Array
    """b_j."""
    storage_limit: Array
    """x_jmax of (4)."""
    reserve_prices: Array
    """a_ij."""
    penalties: Array
    """c_ij."""
    capacities: Array
    """x_ijmax of (5)."""
    patients: Array
    """The nominal xi_it."""
    prices: Array
    """p_jt."""
    purchase_limits: Array
    """y_jtmax of (6)."""
    donation_limits: Array
    """z_jtmax of (7)."""
    penalty_weights: Array = dataclasses.field(default_factory=lambda: np.array(1.0))
    """Q(t/l) of (32)."""
    hospital_names: tuple[str, ...] = ()
    """Names for display. They default to the labels."""
    name: str = "case"

    def __post_init__(self) -> None:
        def store(field: str, value: object) -> None:
            object.__setattr__(self, field, value)

        for field, axis in (("hospitals", "hospital"), ("supplies", "supply"), ("days", "day")):
            store(field, check_labels(axis, getattr(self, field)))
        store("kinds", tuple(self.kinds))
        store("hospital_names", tuple(self.hospital_names) or self.hospitals)
        if len(self.kinds) != len(self.supplies):
            raise InputError(f"kinds must have one entry for each of the {len(self.supplies)} supplies.")
        if len(self.hospital_names) != len(self.hospitals):
            raise InputError(
                f"hospital_names must have one entry for each of {len(self.hospitals)} hospitals."
            )
        for supply, kind in zip(self.supplies, self.kinds, strict=True):
            if kind not in RULES:
                raise InputError(f"kinds, supply '{supply}': {unknown('kind', kind, RULES)}")
        for field, axes in PARAMETERS.items():
            store(
                field, check_values(field, getattr(self, field), self.axes(*axes), is_limit=field in LIMITS)
            )

    def __repr__(self) -> str:
        return "<Instance '{}': {} hospitals, {} supplies, {} days>".format(self.name, *self.shape)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of hospitals, supplies and days."""
        return len(self.hospitals), len(self.supplies), len(self.days)

    @property
    def rules(self) -> tuple[ShortageRule, ...]:
        """Each supply's shortage rule."""
        return tuple(RULES[kind] for kind in self.kinds)

    @property
    def transport_prices(self) -> Array:
        """b_ijt, which is the same on every day: hospital x supply."""
        return np.outer(self.distance_km, self.transport_per_km)

    def axes(self, *names: str) -> Axes:
        """The labels of the named axes: hospital, supply or day."""
        labels = {"hospital": self.hospitals, "supply": self.supplies, "day": self.days}
        return {name: labels[name] for name in names}

    def labelled(self, values: Array, *axes: str) -> Any:
        """`values` as a Series over one axis or a DataFrame over two."""
        indexes = [pd.Index(labels, name=name) for name, labels in self.axes(*axes).items()]
        return (pd.Series if len(axes) == 1 else pd.DataFrame)(np.array(values), *indexes)

    def table(self, parameter: str) -> Any:
        """A labelled copy of a numeric field, such as "patients" or "storage_limit"."""
        if parameter not in PARAMETERS:
            raise unknown("parameter", parameter, PARAMETERS)
        return self.labelled(getattr(self, parameter), *PARAMETERS[parameter])

    def replace(self, **changes: Any) -> "Instance":
        """A changed copy. A number sets a whole field; a dict, Series or DataFrame sets the labels it has.

        For example `case.replace(storage_limit=0)` or `case.replace(purchase_limits={"drugs": 13000})`.
        """
        fields = [field.name for field in dataclasses.fields(self)]
        for field, value in changes.items():
            if field not in fields:
                raise unknown("parameter", field, fields)
            if field == "kinds" and isinstance(value, Mapping):
                for supply in set(value) - set(self.supplies):
                    raise unknown("supply", supply, self.supplies)
                changes[field] = tuple(map(value.get, self.supplies, self.kinds))
            elif field in PARAMETERS and isinstance(value, Mapping | pd.Series | pd.DataFrame):
                changes[field] = overlay(field, getattr(self, field), value, self.axes(*PARAMETERS[field]))
        return dataclasses.replace(self, **changes)
