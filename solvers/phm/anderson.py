"""Safeguarded Anderson acceleration of a fixed-point iteration whose residual never grows."""

import math

import numpy as np

from epistock.model.arrays import TINY, Array
from epistock.solvers.parallel.communicator import Communicator

_MEMORY = 8
_GRAM_RIDGE = 1e-8
"""This share of its trace keeps the Gram matrix regular when the residuals are nearly dependent."""
_RESIDUAL_RIDGE = 1e-4
"""This share of the squared residual keeps the mixture near the plain step when the residual hardly changes."""


class Anderson:
    """Mixes the last few images so that their residuals cancel as far as they can."""

    def __init__(self, comm: Communicator) -> None:
        self.comm = comm
        self.reset()

    def reset(self) -> None:
        """Forget the past, because the map has changed."""
        self.images: list[Array] = []
        self.residuals: list[Array] = []
        self.norm = math.inf

    def next(self, point: Array, image: Array, weights: Array) -> Array:
        """The next point, given that the map takes `point` to `image`. The norm is the root of sum(weights x v^2)."""
        residual = (np.sqrt(weights) * (image - point)).ravel()
        norm = math.sqrt(self.comm.sum(float(residual @ residual)))
        if len(self.images) > 1 and norm > self.norm:  # the mixture was worse than a plain step could be
            plain = self.images[-1]
            self.reset()
            return plain
        self.images = [*self.images[-_MEMORY:], image]
        self.residuals = [*self.residuals[-_MEMORY:], residual]
        self.norm = norm
        if len(self.images) == 1:
            return image
        differences = residual - np.array(self.residuals[:-1])
        products = self.comm.sum(differences @ np.vstack([differences, residual]).T)
        gram = products[:, :-1]
        right = products[:, -1]
        ridge = _GRAM_RIDGE * np.trace(gram) + _RESIDUAL_RIDGE * norm**2 + TINY
        shares = np.linalg.solve(gram + ridge * np.eye(len(gram)), right)
        return image - np.tensordot(shares, image - np.array(self.images[:-1]), 1)
