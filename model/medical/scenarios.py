"""The scenarios xi^k: how many patients each hospital has on each day, and how likely that is."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epistock.model.arrays import Array, check_labels, check_values
from epistock.model.errors import InputError, check_count, check_number
from epistock.model.medical.instance import Instance

_ROUNDING = 5e-7
"""The error of one probability written to six decimals."""

_BYTES_PER_CELL = 100
"""The least that any backend needs for one scenario, hospital, supply and day."""


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios:
    """Scenarios for one instance. Make them with `of`, `sample` or `nominal`, which check the data."""

    names: tuple[str, ...]
    probability: Array
    """tau_k."""
    patients: Array
    """xi_it: scenario x hospital x day."""
    prices: Array | None
    """p_jt(xi): scenario x supply x day. None means the instance's prices in every scenario."""
    labels: tuple[tuple[str, ...], ...]
    """The hospitals, supplies and days that the arrays are ordered by."""
    recipe: dict[str, Any] | None = None
    """The arguments of `sample`, if these scenarios were drawn by it."""

    @classmethod
    def of(
        cls,
        instance: Instance,
        patients: Any,
        probability: Any = None,
        prices: Any = None,
        names: Sequence[object] | None = None,
    ) -> "Scenarios":
        """Scenarios from arrays, or lists of labelled tables. They are equally likely by default."""
        if not hasattr(patients, "__len__"):
            raise InputError("patients must hold one hospital x day table for each scenario.")
        labels = check_labels("scenario", range(1, len(patients) + 1) if names is None else names)
        if probability is None:
            probability = 1 / len(labels)

        def stack(name: str, tables: Any, axis: str) -> Array:
            axes = instance.axes(axis, "day")
            if isinstance(tables, list | tuple):
                tables = [check_values(f"{name}[{k}]", table, axes) for k, table in enumerate(tables)]
            return check_values(name, tables, {"scenario": labels, **axes})

        return cls(
            labels,
            normalise_probability(check_values("probability", probability, {"scenario": labels})),
            stack("patients", patients, "hospital"),
            None if prices is None else stack("prices", prices, "supply"),
            (instance.hospitals, instance.supplies, instance.days),
        )

    @classmethod
    def nominal(cls, instance: Instance) -> "Scenarios":
        """The one scenario in which the nominal numbers come true."""
        return cls.of(instance, instance.patients[None], names=["nominal"])

    @classmethod
    def sample(cls, instance: Instance, count: int, seed: int = 0, band: float = 0.1) -> "Scenarios":
        """Each hospital-day independently uniform within `band` of its nominal number.

        Scenario k takes the k-th stretch of the seed's stream, so it depends on nothing but k and the seed.
        """
        count, seed = check_count("scenarios", count), check_count("seed", seed, 0)
        band = check_number("band", band, 0, 1)
        check_memory(count, _BYTES_PER_CELL * int(np.prod(instance.shape)))
        uniform = np.random.Generator(np.random.PCG64(seed)).random((count, *instance.patients.shape))
        uniform = uniform[:, np.argsort(np.argsort(instance.hospitals))]  # by label, whatever the row order
        drawn = cls.of(instance, instance.patients * (1 + band * (2 * uniform - 1)))
        return replace(drawn, recipe={"count": count, "seed": seed, "band": band})

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<{len(self)} scenarios>"

    def recipe_for(self, instance: Instance) -> dict[str, Any] | None:
        """`recipe`, if it gives these scenarios back. They may have been drawn from another version of the case."""
        if not self.recipe or self.prices is not None:
            return None
        again = self.sample(instance, **self.recipe)
        is_same = np.array_equal(again.patients, self.patients) and np.array_equal(
            again.probability, self.probability
        )
        return self.recipe if is_same else None

    def select(self, indices: Array) -> "Scenarios":
        """Some of the scenarios. They keep their probabilities, which may then sum to less than 1."""
        return Scenarios(
            tuple(self.names[k] for k in indices),
            self.probability[indices],
            self.patients[indices],
            None if self.prices is None else self.prices[indices],
            self.labels,
        )

    def mean(self) -> "Scenarios":
        """The one scenario of expected patients and prices."""

        def average(values: Array) -> Array:
            return np.average(values, axis=0, weights=self.probability)[None]

        prices = None if self.prices is None else average(self.prices)
        return Scenarios(("mean",), np.ones(1), average(self.patients), prices, self.labels)


def normalise_probability(probability: Array) -> Array:
    """Probabilities that sum to 1 exactly. Only the error of rounding each to six decimals is forgiven."""
    total = float(probability.sum())
    if (probability < 0).any():
        raise InputError(f"A scenario has the probability {probability.min():g}. It must be at least 0.")
    if not abs(total - 1) <= min(_ROUNDING * len(probability), 1e-2) + 1e-12:
        raise InputError(
            f"The probabilities of the scenarios sum to {total:.9g}, not 1. "
            "Correct them, or leave them out to make the scenarios equally likely."
        )
    return probability / total


def check_memory(count: int, bytes_each: int) -> None:
    """Refuse, before anything is allocated, more scenarios than this machine could hold."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        memory = 2**38
    if count * bytes_each > memory:
        raise InputError(
            f"{count:,} scenarios need at least {count * bytes_each // 10**9:,} GB of memory, and this "
            f"machine has {memory / 1e9:.0f} GB. Ask for fewer than {memory // bytes_each:,} scenarios."
        )
