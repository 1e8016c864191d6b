"""The scenarios xi^k: how many patients each hospital has on each day, and how likely that is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import psutil

from epistock.model.arrays import Array, check_labels, check_values
from epistock.model.errors import InputError, check_number
from epistock.model.medical.instance import Instance
from epistock.model.medical.waves import delayed, parse_uncertainty
from epistock.model.two_stage.drawing import Draw, even_points

_ROUNDING = 5e-7
"""The error of one probability written to six decimals."""

_MOST_ROUNDING = 1e-2
"""However many scenarios there are, a sum that is further from 1 is a mistake."""
_ADDING = 1e-12
"""The error of adding the probabilities up."""

_BYTES_PER_CELL = 100
"""The least that any backend needs for one scenario, hospital, supply and day."""


class RandomData(NamedTuple):
    """A table of a case that may differ between scenarios."""

    parameter: str
    """The Pyomo parameter that stands for it."""
    axes: tuple[str, ...]
    is_limit: bool = False


RANDOM_DATA = {
    "patients": RandomData("patients", ("hospital", "day")),
    "class_patients": RandomData("class_patients", ("class", "hospital", "day")),
    "prices": RandomData("price", ("supply", "day")),
    "purchase_limits": RandomData("for_sale", ("supply", "day"), is_limit=True),
    "donation_limits": RandomData("on_offer", ("supply", "day"), is_limit=True),
}
"""All that is random. Each key is a field of `Scenarios`, and of `Instance`, which holds the nominal values."""


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios:
    """Scenarios for one instance. Make them with `of`, `sample` or `nominal`, which check the data."""

    names: tuple[str, ...]
    probability: Array
    """tau_k."""
    patients: Array
    """xi_it, over all classes: scenario x hospital x day."""
    prices: Array | None
    """p_jt(xi): scenario x supply x day. None means the instance's prices in every scenario."""
    labels: tuple[tuple[str, ...], ...]
    """The hospitals, supplies and days that the arrays are ordered by."""
    recipe: dict[str, Any] | None = None
    """The arguments of `sample`, if these scenarios were drawn by it."""
    class_patients: Array | None = None
    """The patients as scenario x class x hospital x day, if the case has classes."""
    classes: tuple[str, ...] = ()
    origin: str = "given as arrays"
    """Where they came from. It completes the sentence "The scenarios are ..."."""
    purchase_limits: Array | None = None
    """Scenario x supply x day. None means the instance's limits in every scenario."""
    donation_limits: Array | None = None
    """Scenario x supply x day. None means the instance's donations in every scenario."""

    @classmethod
    def of(
        cls,
        instance: Instance,
        patients: Any,
        probability: Any = None,
        prices: Any = None,
        names: Sequence[object] | None = None,
        origin: str = origin,
        *,
        purchase_limits: Any = None,
        donation_limits: Any = None,
    ) -> "Scenarios":
        """Scenarios from arrays, or lists of labelled tables. They are equally likely by default.

        `patients` is scenario x hospital x day, or scenario x class x hospital x day. In a case with classes,
        totals are divided among the classes as the nominal patients are. Prices and limits are scenario x supply x day.
        """
        if not hasattr(patients, "__len__"):
            raise InputError("patients must hold one hospital x day table for each scenario.")
        labels = check_labels("scenario", range(1, len(patients) + 1) if names is None else names)
        if probability is None:
            probability = 1 / len(labels)

        def stack(name: str, tables: Any, *over: str) -> Array:
            axes = instance.axes(*over, "day")
            check = partial(check_values, is_limit=RANDOM_DATA[name].is_limit)
            if isinstance(tables, list | tuple):
                tables = [check(f"{name}[{k}]", table, axes) for k, table in enumerate(tables)]
            return check(name, tables, {"scenario": labels, **axes})

        def by_supply(name: str, tables: Any) -> Array | None:
            return None if tables is None else stack(name, tables, "supply")

        if not instance.classes and isinstance(patients, np.ndarray) and patients.shape[1:-2] == (1,):
            patients = patients[:, 0]
        by_class: Array | None
        if instance.classes and _dimensions(patients) == 4:
            by_class = stack("patients", patients, "class", "hospital")
            total = by_class.sum(axis=1)
        else:
            total = stack("patients", patients, "hospital")
            by_class = instance.split(total) if instance.classes else None
        return cls(
            labels,
            normalise_probability(check_values("probability", probability, {"scenario": labels})),
            total,
            by_supply("prices", prices),
            (instance.hospitals, instance.supplies, instance.days),
            class_patients=by_class,
            classes=instance.classes,
            origin=origin,
            purchase_limits=by_supply("purchase_limits", purchase_limits),
            donation_limits=by_supply("donation_limits", donation_limits),
        )

    @classmethod
    def nominal(cls, instance: Instance) -> "Scenarios":
        """The one scenario in which the nominal numbers come true."""
        return cls.of(instance, instance.nominal[None], names=["nominal"], origin="the nominal patients")

    @classmethod
    def sample(
        cls,
        instance: Instance,
        count: int,
        seed: int = 0,
        band: float = 0.1,
        uncertainty: str = "band",
        sampling: str = "random",
    ) -> "Scenarios":
        """Draw scenarios around the nominal patients. Scenario k depends on nothing but k and the seed.

        With the uncertainty "band", each hospital-day is independently uniform within `band` of its nominal
        number. With "wave", or a text such as "wave:size=0.5,timing=7", the whole epidemic varies.
        The sampling "stratified" spreads the draws evenly.
        """
        draw = Draw(count, seed, sampling)
        check_memory(draw.count, _BYTES_PER_CELL * int(np.prod(instance.shape)))
        stream = draw.stream()
        nominal = instance.nominal
        order = np.argsort(np.argsort(instance.hospitals))  # by label, whatever the row order
        recipe: dict[str, Any] = {"count": draw.count, "seed": draw.seed}
        how = f"seed {seed}"
        if draw.is_stratified:
            recipe["sampling"] = sampling
            how += ", stratified"
        limits = None
        if wave := parse_uncertainty(uncertainty):
            patients, for_sale = wave.draw(
                lambda days: delayed(nominal, days / instance.period_days),
                count,
                stream,
                order,
                draw.is_stratified,
            )
            if wave.squeeze:
                limits = instance.purchase_limits * for_sale[:, None, None]
            recipe["uncertainty"] = str(wave)
            origin = f"epidemic waves drawn around the nominal patients ({wave}; {how})"
        else:
            recipe["band"] = band = check_number("band", band, 0, 1)
            cells = instance.patients.size
            points = (
                even_points(stream, count, cells) if draw.is_stratified else stream.random((count, cells))
            )
            uniform = points.reshape(count, 1, *instance.patients.shape)[:, :, order]
            patients = nominal * (1 + band * (2 * uniform - 1))
            origin = f"independent noise within {band * 100:g}% of the nominal patients ({how})"
        return replace(cls.of(instance, patients, origin=origin, purchase_limits=limits), recipe=recipe)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<{len(self)} scenarios>"

    def recipe_for(self, instance: Instance) -> dict[str, Any] | None:
        """`recipe`, if it gives these scenarios back. They may have been drawn from another version of the case."""
        if not self.recipe:
            return None
        again = self.sample(instance, **self.recipe)
        fields = *RANDOM_DATA, "probability"
        is_same = all(np.array_equal(getattr(again, field), getattr(self, field)) for field in fields)
        return self.recipe if is_same else None

    def by_class(self, instance: Instance) -> Array:
        """The patients as scenario x class x hospital x day. A case without classes has one."""
        if not instance.classes:
            return self.patients[:, None]
        if self.class_patients is None:
            return instance.split(self.patients)
        if self.classes != instance.classes:
            raise InputError(
                f"The scenarios were made for the classes {', '.join(self.classes)}, and '{instance.name}' has "
                f"{', '.join(instance.classes)}. Make them again from this case."
            )
        return self.class_patients

    @property
    def supply_data(self) -> dict[str, Array]:
        """The prices and limits that these scenarios vary, by field: scenario x supply x day."""
        fields = (field for field, data in RANDOM_DATA.items() if "supply" in data.axes)
        return {field: values for field in fields if (values := getattr(self, field)) is not None}

    def values_of(self, instance: Instance, field: str) -> Array:
        """One table of `RANDOM_DATA` in every scenario. Where they do not vary it, it is the case's."""
        if field == "class_patients":
            return self.by_class(instance)[:, : len(instance.classes)]
        nominal = getattr(instance, field)
        own = getattr(self, field)
        return np.broadcast_to(nominal if own is None else own, (len(self), *nominal.shape))

    def demand(self, instance: Instance, supply: int) -> Array:
        """d_ijt of one supply: scenario x hospital x day."""
        if instance.usage is None:
            return instance.demand_per_patient[supply] * self.patients
        return np.einsum("c,kcit->kit", instance.usage[supply], self.by_class(instance))

    def describe(self, instance: Instance) -> str:
        """One sentence on where the scenarios came from, and how widely their total demand ranges."""
        totals = instance.period_days * self.patients.sum(axis=(1, 2))
        if len(self) == 1:
            return f"The only scenario is {self.origin}, with {totals[0]:,.0f} patient-days."
        mean = np.average(totals, weights=self.probability)
        low = totals[self.probability > 0].min()
        high = totals[self.probability > 0].max()
        shares = f" ({low / mean - 1:+z.1%} to {high / mean - 1:+z.1%} of the mean)" if mean else ""
        return (
            f"The {len(self):,} scenarios are {self.origin}, and their total demand ranges from "
            f"{low:,.0f} to {high:,.0f} patient-days{shares}."
        )

    def select(self, indices: Array) -> "Scenarios":
        """Some of the scenarios. They keep their probabilities, which may then sum to less than 1."""
        names = tuple(self.names[k] for k in indices)
        return self._mapped(
            lambda values: values[indices], names=names, probability=self.probability[indices]
        )

    def mean(self) -> "Scenarios":
        """The one scenario of expected patients, prices and limits."""
        return self._mapped(
            lambda values: np.average(values, axis=0, weights=self.probability)[None],
            names=("mean",),
            probability=np.ones(1),
            origin=f"the mean of {len(self):,} that are {self.origin}",
        )

    def _mapped(self, function: Callable[[Array], Array], **changes: Any) -> "Scenarios":
        arrays = {name: getattr(self, name) for name in RANDOM_DATA}
        changes |= {name: function(values) for name, values in arrays.items() if values is not None}
        return replace(self, recipe=None, **changes)


def _dimensions(values: Any) -> int:
    """Like np.ndim, but a ragged list is no error."""
    return 1 + _dimensions(values[0]) if isinstance(values, list | tuple) and values else np.ndim(values)


def normalise_probability(probability: Array) -> Array:
    """Probabilities that sum to 1 exactly. Only the error of rounding each to six decimals is forgiven."""
    total = float(probability.sum())
    if (probability < 0).any():
        raise InputError(f"A scenario has the probability {probability.min():g}. It must be at least 0.")
    if not abs(total - 1) <= min(_ROUNDING * len(probability), _MOST_ROUNDING) + _ADDING:
        raise InputError(
            f"The probabilities of the scenarios sum to {total:.9g}, not 1. "
            "Correct them, or leave them out to make the scenarios equally likely."
        )
    return probability / total


def check_memory(count: int, bytes_each: int) -> None:
    """Refuse, before anything is allocated, more scenarios than this machine could hold."""
    memory = psutil.virtual_memory().total
    if count * bytes_each > memory:
        raise InputError(
            f"{count:,} scenarios need at least {count * bytes_each // 10**9:,} GB of memory, and this "
            f"machine has {memory / 1e9:.0f} GB. Ask for fewer than {memory // bytes_each:,} scenarios."
        )
