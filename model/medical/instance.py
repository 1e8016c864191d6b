"""The data of one case: everything in the model that is known before the epidemic."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product, zip_longest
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

ADDED_PARAMETERS = {
    "stock_on_hand": ("hospital", "supply"),
    "lead_days": ("supply",),
    "pack_size": ("supply",),
    "volume": ("supply",),
    "opening_costs": ("warehouse",),
    "warehouse_capacities": ("warehouse",),
    "warehouse_prices": ("warehouse", "supply"),
    "warehouse_distances": ("warehouse", "hospital"),
    "warehouse_stock_on_hand": ("warehouse", "supply"),
    "transfer_distances": ("from", "to"),
    "service_level": ("supply",),
    "salvage_value": ("supply",),
}
"""The numeric fields that go beyond the paper."""

DEFAULTS = {
    "stock_on_hand": 0.0,
    "lead_days": 0.0,
    "pack_size": 0.0,
    "volume": 1.0,
    "warehouse_stock_on_hand": 0.0,
    "transfer_distances": np.inf,
    "service_level": 0.0,
    "salvage_value": 0.0,
}
"""The values with which those fields change nothing."""

LIMITS = frozenset(
    {"storage_limit", "capacities", "purchase_limits", "donation_limits"}
    | {"warehouse_capacities", "warehouse_distances", "transfer_distances"}
)
"""The fields in which inf means "no limit", or "no route"."""
_ROUNDING = 1e-9
"""A lead time that exceeds a whole number of periods only by rounding must not take one period more."""


def _missing() -> Array:
    return np.array(np.nan)


def _has_rows(table: Any, count: int) -> bool:
    """Whether an array or a list is a table with this many rows."""
    is_table = table.ndim == 2 if isinstance(table, np.ndarray) else all(np.ndim(row) == 1 for row in table)
    return is_table and len(table) == count


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Instance:
    """A case. Arrays are read-only and ordered like the labels; `table` gives them labelled."""

    hospitals: tuple[str, ...]
    supplies: tuple[str, ...]
    days: tuple[str, ...]
    kinds: tuple[str, ...]
    """Each supply's shortage rule: consumable or reusable (1), backlog (31), or storable."""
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
    """The case's own currency, and its defaults for scenarios, uncertainty, penalty, budget and risk."""
    own_scenarios: "Scenarios | None" = None
    """The scenarios in the table that `settings` names."""
    scenario_table: str = ""
    """The case's file or sheet of scenarios, so that a run that does not use it can say so."""
    made_up: tuple[str, ...] = ()
    """The supplies whose numbers are still those that `init` made up."""
    stock_on_hand: Array = dataclasses.field(default_factory=_missing)
    """h_ij, which is there already. None by default."""
    lead_days: Array = dataclasses.field(default_factory=_missing)
    """The whole days from ordering a supply to its arrival. 0 by default."""
    pack_size: Array = dataclasses.field(default_factory=_missing)
    """Stock is bought in multiples of this. The default, 0, allows any amount."""
    volume: Array = dataclasses.field(default_factory=_missing)
    """The room that a unit takes in a warehouse. 1 by default."""
    warehouses: tuple[str, ...] = ()
    """The sites at which a warehouse may be opened."""
    opening_costs: Array = dataclasses.field(default_factory=_missing)
    warehouse_capacities: Array = dataclasses.field(default_factory=_missing)
    """The room in each warehouse, in the units of `volume`."""
    warehouse_prices: Array = dataclasses.field(default_factory=_missing)
    """What it costs to stock a unit in a warehouse: warehouse x supply."""
    warehouse_distances: Array = dataclasses.field(default_factory=_missing)
    """The distances in km: warehouse x hospital. inf means that there is no route."""
    warehouse_stock_on_hand: Array = dataclasses.field(default_factory=_missing)
    """What the warehouses hold already. It may also be given as their rows of `stock_on_hand`."""
    transfer_distances: Array = dataclasses.field(default_factory=_missing)
    """The km from the hospital that lends to the one that borrows. The default, inf, means no route."""
    service_level: Array = dataclasses.field(default_factory=_missing)
    """The share of a supply's expected need that must be met. 0 by default."""
    salvage_value: Array = dataclasses.field(default_factory=_missing)
    """The credit for each unit that is left after the last day. 0 by default."""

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
        store("warehouses", check_labels("warehouse", self.warehouses) if len(self.warehouses) else ())
        for field, value in self._parted_stock(self.stock_on_hand, self.warehouses).items():
            store(field, value)
        for field, axes in (PARAMETERS | ADDED_PARAMETERS).items():
            given = self._or_default(field) if field in ADDED_PARAMETERS else getattr(self, field)
            store(field, check_values(field, given, self.axes(*axes), is_limit=field in LIMITS))
        if self.has_lending:  # nobody lends to itself, whatever the diagonal says
            between = np.where(np.eye(len(self.hospitals), dtype=bool), np.inf, self.transfer_distances)
            between.flags.writeable = False
            store("transfer_distances", between)
        self._check_additions()

    def _parted_stock(self, given: Any, warehouses: Sequence[str]) -> dict[str, Any]:
        """The hospitals' and the warehouses' rows of `stock_on_hand`, by field. It is empty if it has no warehouse."""
        own: Any
        pooled: Any
        if isinstance(given, pd.DataFrame) and given.index.isin(warehouses).any():
            own = given[~given.index.isin(warehouses)]
            pooled = given[given.index.isin(warehouses)]
        elif isinstance(given, Mapping | pd.Series) and set(dict(given)) & set(warehouses):
            own = {key: value for key, value in given.items() if key not in warehouses}
            pooled = {key: value for key, value in given.items() if key in warehouses}
        elif isinstance(given, np.ndarray | list) and _has_rows(given, len(self.hospitals) + len(warehouses)):
            own = given[: len(self.hospitals)]
            pooled = given[len(self.hospitals) :]
        else:
            return {}
        if not len(pooled):
            return {}
        return {"stock_on_hand": own if len(own) else {}, "warehouse_stock_on_hand": pooled}

    def _or_default(self, field: str) -> Any:
        """A field that was left alone has no shape of its own, so that `replace` may change the labels."""
        given = getattr(self, field)
        default = DEFAULTS.get(field, np.nan)
        if isinstance(given, Mapping | pd.Series | pd.DataFrame):
            axes = self.axes(*ADDED_PARAMETERS[field])
            return overlay(field, np.full([len(labels) for labels in axes.values()], default), given, axes)
        if "warehouse" in ADDED_PARAMETERS[field] and not self.warehouses:
            return default
        is_array = isinstance(given, np.ndarray) and given.dtype == float
        return default if is_array and np.all(given == default if given.ndim else np.isnan(given)) else given

    def _check_additions(self) -> None:
        if shared := [name for name in self.warehouses if name in self.hospitals]:
            raise InputError(f"The warehouse '{shared[0]}' has the name of a hospital. Rename it.")
        if (self.service_level > 1).any():
            j = self.service_level.argmax()
            raise InputError(
                f"service_level, supply '{self.supplies[j]}': the value is {self.service_level[j]:g}. "
                "Give a share from 0 to 1, such as 0.98."
            )
        is_wrong = (self.lead_days % 1 > 0) | (self.lead_periods >= len(self.days))
        if is_wrong.any():
            j = is_wrong.argmax()
            raise InputError(
                f"lead_days, supply '{self.supplies[j]}': the value is {self.lead_days[j]:g}. Give a whole number "
                f"from 0 to {(len(self.days) - 1) * self.period_days:g}, so that an order can arrive in time."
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
    def places(self) -> tuple[str, ...]:
        """The rows of a plan: the hospitals, then the warehouses."""
        return self.hospitals + self.warehouses

    @property
    def has_lending(self) -> bool:
        """Whether some hospital has a route to another."""
        return bool(np.isfinite(self.transfer_distances).any())

    @property
    def period(self) -> str:
        """What one of its `days` is, as a noun."""
        if self.period_days == 1:
            return "day"
        return "week" if self.period_days == 7 else "period"

    @property
    def lead_periods(self) -> Array:
        """The lead times as a number of `days`, which may be weeks."""
        return np.ceil(self.lead_days / self.period_days - _ROUNDING).astype(int)

    @property
    def additions(self) -> dict[str, Any]:
        """The fields beyond the paper's that this case sets."""
        used = [
            name
            for name in ADDED_PARAMETERS
            if (np.any(getattr(self, name) != DEFAULTS[name]) if name in DEFAULTS else self.warehouses)
        ]
        if self.warehouses:
            used.insert(0, "warehouses")
        return {name: getattr(self, name) for name in used}

    @property
    def supplies_with_units(self) -> list[str]:
        """Headings for amounts of the supplies, such as "masks (box)", unless the name says its unit already."""
        pairs = zip_longest(self.supplies, self.units, fillvalue="")
        return [name if name.endswith((unit, f"{unit}s")) else f"{name} ({unit})" for name, unit in pairs]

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
        """The labels of the named axes: hospital, supply, day, class, warehouse, or a transfer's from and to."""
        labels = {
            "hospital": self.hospitals,
            "supply": self.supplies,
            "day": self.days,
            "class": self.classes,
            "warehouse": self.warehouses,
            "from": self.hospitals,
            "to": self.hospitals,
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
        table = self.labelled(getattr(self, parameter), *self._tables[parameter])
        if parameter == "stock_on_hand" and self.warehouse_stock_on_hand.any():
            return pd.concat([table, self.table("warehouse_stock_on_hand")]).rename_axis("hospital")
        return table

    def by_label(self, field: str, *axes: str) -> dict[Any, float]:
        """A numeric field as a dict, keyed as Pyomo's components are."""
        labels = list(self.axes(*(axes or self._tables[field])).values())
        keys = product(*labels) if len(labels) > 1 else labels[0]
        return dict(zip(keys, getattr(self, field).ravel().tolist(), strict=True))

    @property
    def _tables(self) -> dict[str, tuple[str, ...]]:
        return PARAMETERS | ADDED_PARAMETERS | ({"usage": CLASS_PARAMETERS["usage"]} if self.classes else {})

    def replace(self, **changes: Any) -> "Instance":
        """A changed copy. A number sets a whole field; a dict, Series or DataFrame sets the labels it has.

        For example `case.replace(storage_limit=0)` or `case.replace(purchase_limits={"drugs": 13000})`.
        With classes, a new `patients` or `demand_per_patient` scales all classes in proportion.
        """
        fields = [field.name for field in dataclasses.fields(self)]
        if "stock_on_hand" in changes and "hospitals" not in changes:
            changes |= self._parted_stock(
                changes["stock_on_hand"], changes.get("warehouses", self.warehouses)
            )
        for field, value in changes.items():
            if field not in fields:
                raise unknown("parameter", field, fields)
            if field == "kinds" and isinstance(value, Mapping):
                if strangers := set(value) - set(self.supplies):
                    raise unknown("supply", strangers.pop(), self.supplies)
                changes[field] = tuple(map(value.get, self.supplies, self.kinds))
            elif "warehouses" in changes and "warehouse" in self._tables.get(field, ()):
                continue  # it is joined to the new labels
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
