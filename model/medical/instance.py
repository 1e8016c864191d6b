"""The data of one case: everything in the model that is known before the epidemic."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epistock.model.arrays import Array, Axes, check_labels, check_values, overlay
from epistock.model.errors import InputError, check_number, unknown
from epistock.model.medical.shortage import RULES, ShortageRule

if TYPE_CHECKING:
    from epistock.model.medical.scenarios import Scenarios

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

CLASS_PARAMETERS = {"usage": ("supply", "class"), "class_patients": ("class", "hospital", "day")}
"""The numeric fields that only a case with patient classes has."""

LIMITS = frozenset({"storage_limit", "capacities", "purchase_limits", "donation_limits"})
"""The fields in which inf means "no limit"."""


def _missing() -> Array:
    return np.array(np.nan)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Instance:
    """A case. Arrays are read-only and ordered like the labels; `table` gives them labelled."""

    hospitals: tuple[str, ...]
    supplies: tuple[str, ...]
    days: tuple[str, ...]
    kinds: tuple[str, ...]
    """Each supply's shortage rule: consumable or reusable (1), or backlog (31)."""
    distance_km: Array
    demand_per_patient: Array = dataclasses.field(default_factory=_missing)
    """d_j. With classes it is derived: the mean of `usage` over the nominal patients."""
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
    patients: Array = dataclasses.field(default_factory=_missing)
    """The nominal xi_it. With classes it is derived: the sum of `class_patients`."""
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
    classes: tuple[str, ...] = ()
    """Classes of patients that use different amounts, such as ward and ICU."""
    usage: Array | None = None
    """What one patient uses: supply x class. It defaults to `demand_per_patient` in every class."""
    class_patients: Array | None = None
    """The nominal patients as class x hospital x day."""
    units: tuple[str, ...] = ()
    """What is counted of each supply, such as "box", for display."""
    period_days: float = 1
    """The length of each of `days`: 7 if they are weeks."""
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """The case's own currency, and its defaults for scenarios, uncertainty and penalty."""
    own_scenarios: "Scenarios | None" = None
    """The scenarios in the table that `settings` names."""
    scenario_table: str = ""
    """The case's file or sheet of scenarios, so that a run that does not use it can say so."""

    def __post_init__(self) -> None:
        def store(field: str, value: object) -> None:
            object.__setattr__(self, field, value)

        for field, axis in (("hospitals", "hospital"), ("supplies", "supply"), ("days", "day")):
            store(field, check_labels(axis, getattr(self, field)))
        store("kinds", tuple(self.kinds))
        store("hospital_names", tuple(self.hospital_names) or self.hospitals)
        store("units", tuple(self.units) if any(self.units) else ())
        store("classes", check_labels("class", self.classes) if len(self.classes) else ())
        check_number("period_days", self.period_days, 0, above=True)
        for field, given in (("kinds", self.kinds), ("units", self.units or self.kinds)):
            if len(given) != len(self.supplies):
                raise InputError(
                    f"{field} must have one entry for each of the {len(self.supplies)} supplies."
                )
        if len(self.hospital_names) != len(self.hospitals):
            raise InputError(
                f"hospital_names must have one entry for each of {len(self.hospitals)} hospitals."
            )
        for supply, kind in zip(self.supplies, self.kinds, strict=True):
            if kind not in RULES:
                raise InputError(f"kinds, supply '{supply}': {unknown('kind', kind, RULES)}")
        if self.classes:
            if self.usage is None:
                each = check_values("demand_per_patient", self.demand_per_patient, self.axes("supply"))
                store("usage", np.repeat(each[:, None], len(self.classes), axis=1))
            for field, axes in CLASS_PARAMETERS.items():
                store(field, check_values(field, getattr(self, field), self.axes(*axes)))
            store("patients", np.sum(self.nominal, axis=0))
            store("demand_per_patient", self.usage @ self._class_mix())
        elif self.usage is not None or self.class_patients is not None:
            raise InputError(
                "usage and class_patients need classes. Name them, as in classes=('ward', 'icu')."
            )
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
    def supplies_with_units(self) -> list[str]:
        """Headings for amounts of the supplies, such as "masks (box)"."""
        pairs = zip_longest(self.supplies, self.units)
        return [f"{supply} ({unit})" if unit else supply for supply, unit in pairs]

    @property
    def transport_prices(self) -> Array:
        """b_ijt, which is the same on every day: hospital x supply."""
        return np.outer(self.distance_km, self.transport_per_km)

    @property
    def nominal(self) -> Array:
        """The nominal patients as class x hospital x day. A case without classes has one."""
        return self.patients[None] if self.class_patients is None else self.class_patients

    def split(self, patients: Array) -> Array:
        """Divide patients (... x hospital x day) among the classes, in the nominal shares of that day."""
        shares = np.empty(self.nominal.shape)
        shares[:] = self._class_mix()[:, None, None]  # for the days without nominal patients
        np.divide(self.nominal, self.patients, out=shares, where=self.patients > 0)
        return patients[..., None, :, :] * shares

    def _class_mix(self) -> Array:
        totals = self.nominal.sum(axis=(1, 2)) if self.nominal.any() else np.ones(len(self.nominal))
        return totals / totals.sum()

    def axes(self, *names: str) -> Axes:
        """The labels of the named axes: hospital, supply, day or class."""
        labels = {
            "hospital": self.hospitals,
            "supply": self.supplies,
            "day": self.days,
            "class": self.classes,
        }
        return {name: labels[name] for name in names}

    def labelled(self, values: Array, *axes: str) -> Any:
        """`values` as a Series over one axis or a DataFrame over two."""
        indexes = [pd.Index(labels, name=name) for name, labels in self.axes(*axes).items()]
        return (pd.Series if len(axes) == 1 else pd.DataFrame)(np.array(values), *indexes)

    def table(self, parameter: str) -> Any:
        """A labelled copy of a numeric field, such as "patients" or "storage_limit"."""
        if parameter not in self._tables:
            raise unknown("parameter", parameter, self._tables)
        return self.labelled(getattr(self, parameter), *self._tables[parameter])

    @property
    def _tables(self) -> dict[str, tuple[str, ...]]:
        return {**PARAMETERS, "usage": CLASS_PARAMETERS["usage"]} if self.classes else {**PARAMETERS}

    def replace(self, **changes: Any) -> "Instance":
        """A changed copy. A number sets a whole field; a dict, Series or DataFrame sets the labels it has.

        For example `case.replace(storage_limit=0)` or `case.replace(purchase_limits={"drugs": 13000})`.
        With classes, a new `patients` or `demand_per_patient` scales all classes in proportion.
        """
        fields = [field.name for field in dataclasses.fields(self)]
        for field, value in changes.items():
            if field not in fields:
                raise unknown("parameter", field, fields)
            if field == "kinds" and isinstance(value, Mapping):
                for supply in set(value) - set(self.supplies):
                    raise unknown("supply", supply, self.supplies)
                changes[field] = tuple(map(value.get, self.supplies, self.kinds))
            elif field in self._tables and isinstance(value, Mapping | pd.Series | pd.DataFrame):
                changes[field] = overlay(field, getattr(self, field), value, self.axes(*self._tables[field]))
        if self.usage is not None and changes.get("classes", self.classes) == self.classes:
            if "patients" in changes and "class_patients" not in changes:
                total = check_values("patients", changes["patients"], self.axes("hospital", "day"))
                changes["class_patients"] = self.split(total)
            if "demand_per_patient" in changes and "usage" not in changes:
                new = check_values("demand_per_patient", changes["demand_per_patient"], self.axes("supply"))
                old = self.demand_per_patient[:, None]
                ratios = np.divide(self.usage, old, out=np.ones(self.usage.shape), where=old > 0)
                changes["usage"] = new[:, None] * ratios
        return dataclasses.replace(self, **changes)
