"""Risk measures: what a cautious planner minimises in place of the expected cost."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError, check_number

_SUM_TOLERANCE = 1e-7
"""How far the sum of a risk measure's weights may be from 1."""
_ROUNDING = 1e-9
"""Rounding may put the weighted cost below the expected one by this share of the largest cost."""


class RiskMeasure(ABC):
    """A coherent risk measure, as the expected cost under the worst of a set of distributions.

    To write one, define `weights`. The set must be convex, must not depend on the costs, and must hold the true
    probabilities (Shapiro, Dentcheva and Ruszczynski, Lectures on Stochastic Programming, section 6.3).
    """

    @abstractmethod
    def weights(self, costs: Array, probability: Array) -> Array:
        """The distribution of the set under which the scenarios' total `costs` have the highest mean."""

    @property
    def name(self) -> str:
        """What results call it."""
        return type(self).__name__

    @property
    def is_neutral(self) -> bool:
        """Whether it is just the expectation."""
        return False

    def figures(self, costs: Array, probability: Array) -> dict[str, float]:
        """Amounts that a result shows beside the objective."""
        return {}

    def checked_weights(self, costs: Array, probability: Array) -> Array:
        """`weights`, refused if they are not what bounds rest on."""
        weights = np.asarray(self.weights(costs.copy(), probability.copy()), float)
        is_distribution = (
            weights.shape == costs.shape and (weights >= 0).all() and abs(weights.sum() - 1) < _SUM_TOLERANCE
        )
        if not is_distribution or (weights - probability) @ costs < -_ROUNDING * np.abs(costs).max():
            raise InputError(
                f"risk: {self.name}.weights must return one weight for each scenario. They must be at least 0, "
                "add up to 1, and give a mean of at least the expected cost."
            )
        return weights


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """(1 - weight) x the expected cost + weight x the mean cost in the worst 1 - alpha of the scenarios."""

    alpha: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.alpha, float) and 0 < self.alpha < 1):
            raise InputError(
                f"risk: alpha must lie strictly between 0 and 1, not {self.alpha!r}. "
                "For the worst tenth of the scenarios it is 0.9."
            )
        check_number("risk: the weight", self.weight, 0, 1)

    def weights(self, costs: Array, probability: Array) -> Array:
        return (1 - self.weight) * probability + self.weight * self.tail(costs, probability)

    def tail(self, costs: Array, probability: Array) -> Array:
        """The distribution of the worst 1 - alpha. The scenario at its edge counts in part."""
        order = np.argsort(-costs, kind="stable")
        weights = np.empty(len(costs))
        reached = np.minimum(np.cumsum(probability[order]), 1 - self.alpha)
        weights[order] = np.diff(reached, prepend=0) / reached[-1]
        return weights

    @property
    def name(self) -> str:
        return f"cvar:{self.alpha:.15g}:{self.weight:.15g}"

    @property
    def is_neutral(self) -> bool:
        return not self.weight

    def figures(self, costs: Array, probability: Array) -> dict[str, float]:
        return {"cvar": float(self.tail(costs, probability) @ costs)}


def as_risk(risk: object) -> RiskMeasure | None:
    """A measure, from itself or from text such as "cvar:0.9:0.5". The text "none" stands for the expectation."""
    if risk is None or isinstance(risk, RiskMeasure):
        return risk
    kind, *numbers = (part.strip() for part in str(risk).lower().split(":"))
    if kind == "none" and not numbers:
        return None
    try:
        alpha, weight = map(float, numbers if kind == "cvar" else ())
    except ValueError:
        raise InputError(
            f"risk must be cvar:ALPHA:WEIGHT, none, or in Python a RiskMeasure, not {risk!r}. "
            "For example, cvar:0.9:0.5 gives half the weight to the worst tenth of the scenarios."
        ) from None
    return CVaR(alpha, weight)
