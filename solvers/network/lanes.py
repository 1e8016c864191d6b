"""Scenarios side by side. Arrays are batch x item x lane, so that a loop over the lanes is vectorised."""

import math

import numpy as np

from epistock.model.arrays import Array

LANES = 128
"""Scenarios in one batch: enough to fill the vector units, few enough to stay in the cache."""


class Lanes:
    """The places of some scenarios. The last batch is filled up with repeats of probability zero."""

    def __init__(self, probability: Array, scenarios: Array, width: int = LANES) -> None:
        self.scenarios = scenarios
        self.batches = math.ceil(len(scenarios) / width)
        self.lanes = math.ceil(len(scenarios) / self.batches)
        if self.lanes > 4:
            self.lanes = 8 * math.ceil(self.lanes / 8)
        slots = np.arange(self.batches * self.lanes).reshape(self.batches, self.lanes)
        self._scenario_at = scenarios[slots % len(scenarios)]
        self.probability = probability[self._scenario_at] * (slots < len(scenarios))

    def pack(self, values: Array) -> Array:
        """From scenario x ... to batch x ... x lane. A single row stands for all scenarios."""
        return np.ascontiguousarray(np.moveaxis(values[self._scenario_at % len(values)], 1, -1))

    def unpack(self, values: Array) -> Array:
        """From batch x ... x lane back to these scenarios x ..."""
        by_slot = np.moveaxis(values, -1, 1).reshape(self.probability.size, *values.shape[1:-1])
        return by_slot[: len(self.scenarios)]

    def expected(self, values: Array) -> float:
        """These scenarios' part of the expectation of the sum of `values`."""
        return float(np.vdot(self.probability, values.reshape(self.batches, -1, self.lanes).sum(axis=1)))

    def expected_by_item(self, values: Array) -> Array:
        """These scenarios' part of the expectation of each item. `values` is batch x item x lane."""
        return np.einsum("bik,bk->i", values, self.probability)
