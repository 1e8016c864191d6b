"""Epidemic waves of uncertain size and timing. Unlike independent noise, they do not average out."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

import numpy as np
from scipy.special import ndtri

from epistock.model.arrays import Array
from epistock.model.errors import InputError, check_number, unknown
from epistock.model.two_stage.drawing import even_points

PERSISTENCE = 0.8
"""The correlation of a hospital's noise from one day to the next."""


@dataclass(frozen=True)
class Wave:
    """How an epidemic may differ from its nominal curve.

    The defaults are rounded from Italy's two COVID-19 waves of 2020. docs/scenarios.md gives the figures.
    """

    size: float = 0.5
    """The standard deviation of the logarithm of the whole epidemic's size."""
    timing: float = 7.0
    """The standard deviation of its delay, in days."""
    chance: float = 1.0
    """The probability that an epidemic comes at all."""
    local: float = 0.4
    """The standard deviation of the logarithm of each hospital's own factor."""
    noise: float = 0.1
    """The standard deviation of the logarithm of the daily noise."""
    squeeze: float = 0.0
    """How the market shrinks in a large epidemic: a wave n times the nominal size divides it by n to this power."""

    def __post_init__(self) -> None:
        for name, most in {
            "size": 3,
            "timing": 1e4,
            "chance": 1,
            "local": 3,
            "noise": 3,
            "squeeze": 10,
        }.items():
            check_number(f"The wave's {name}", getattr(self, name), 0, most)

    def __str__(self) -> str:
        values = asdict(self)
        if not self.squeeze:  # so that releases without it can read the text
            del values["squeeze"]
        return "wave:" + ",".join(f"{name}={value!r}".removesuffix(".0") for name, value in values.items())

    def draw(
        self,
        curve: Callable[[Array], Array],
        count: int,
        stream: np.random.Generator,
        order: Sequence[int] | Array,
        is_stratified: bool = False,
    ) -> tuple[Array, Array]:
        """Draw patients as scenario x class x hospital x day, and the share of the market that each scenario has.

        Scenario k does not depend on `count`.

        Args:
            curve: Gives the nominal patients, in that shape, for one delay in each scenario.
            order: For each hospital, which of the random draws it takes.
        """
        hospitals, days = curve(np.zeros(1)).shape[2:]
        normal, uniform = _variates(stream, count, hospitals, days, is_stratified)
        size = normal[:, 0, None, None]
        delay = normal[:, 1]
        local, noise = np.split(normal[:, 2:].reshape(count, hospitals, 1 + days)[:, order], [1], axis=2)
        for day in range(1, days):
            noise[..., day] = (
                PERSISTENCE * noise[..., day - 1] + np.sqrt(1 - PERSISTENCE**2) * noise[..., day]
            )
        factor = np.exp(self.size * size + self.local * local + self.noise * noise)
        comes = uniform < self.chance
        factor[~comes] = 0
        excess = np.maximum(self.size * size.ravel(), 0) * comes
        return curve(self.timing * delay) * factor[:, None], np.exp(-self.squeeze * excess)


def _variates(
    stream: np.random.Generator, count: int, hospitals: int, days: int, is_stratified: bool
) -> tuple[Array, Array]:
    """Normal numbers for the size, the delay, and each hospital's factor and days. Then one uniform number."""
    width = 2 + hospitals * (1 + days)
    if not is_stratified:
        return stream.standard_normal((count, width)), stream.spawn(1)[0].random(count)
    # What matters most gets the first dimensions: size, chance, delay and the hospitals' factors.
    points = even_points(stream, count, 1 + width)
    by_day = ndtri(points[:, 3:]).reshape(count, 1 + days, hospitals)
    by_hospital = by_day.transpose(0, 2, 1).reshape(count, -1)
    return np.hstack([ndtri(points[:, [0, 2]]), by_hospital]), points[:, 1]


def delayed(patients: Array, delays: Array) -> Array:
    """One copy of `patients` for each delay. Beyond its first and last day, a curve stays level."""
    last = patients.shape[-1] - 1
    time = np.clip(np.arange(last + 1) - delays[:, None], 0, last)
    before = time.astype(int)
    earlier = patients[..., before]
    later = patients[..., np.minimum(before + 1, last)]
    return np.moveaxis(earlier + (time - before) * (later - earlier), -2, 0)


def parse_uncertainty(text: object) -> Wave | None:
    """The wave that a text such as "wave:size=0.5,timing=7" describes, or None for "band"."""
    kind, _, rest = "".join(str(text).lower().split()).partition(":")
    if kind not in ("band", "wave"):
        raise unknown("uncertainty", text, ["band", "wave"])
    if kind == "band":
        if rest:
            raise InputError("The uncertainty 'band' has no parameters. Set its width with --band.")
        return None
    values = {}
    known = asdict(Wave())
    for part in rest.replace(";", ",").split(",") if rest else ():
        name, _, number = part.partition("=")
        try:
            value = float(number)
        except ValueError:
            raise InputError(f"Write a wave as in wave:size=0.5,timing=7,chance=0.3, not '{text}'.") from None
        if name not in known:
            raise unknown("parameter of a wave,", name, known)
        if name in values:
            raise InputError(f"The wave's {name} is given twice in '{text}'. Keep one.")
        values[name] = value
    return Wave(**values)
