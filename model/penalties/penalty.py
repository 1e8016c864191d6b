"""Penalties: the cost R of a shortage, before the coefficient c_ij and the time weight (32)."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError, check_number, unknown
from epistock.model.penalties import convexity
from epistock.model.penalties.kinks import split_kinks
from epistock.model.penalties.term import Curve, Term


@dataclass(frozen=True)
class Penalty:
    """A convex, non-decreasing function of the shortage M, which may also depend on the day's demand.

    A penalty is a sum of terms (`pieces`), each a line or a curve that starts at a threshold.
    Smoothing replaces every term's max(M - threshold, 0) with the softplus (14). Make one with
    `linear`, `quadratic`, `cubic`, `piecewise` or `from_function`.
    """

    name: str
    pieces: tuple[Term, ...]
    has_kinked_curve: bool = False
    """True if a curve's slope jumps at places that could not be split off as terms."""

    @classmethod
    def linear(cls) -> "Penalty":
        """max(M, 0), as in (3)."""
        return cls("linear", (Term(),))

    @classmethod
    def quadratic(cls) -> "Penalty":
        """max(M, 0) squared."""
        return cls("quadratic", (Term(curve=_square),))

    @classmethod
    def cubic(cls) -> "Penalty":
        """max(M, 0) cubed."""
        return cls("cubic", (Term(curve=_cube),))

    @classmethod
    def piecewise(cls, slopes: Sequence[float], breaks: Sequence[float]) -> "Penalty":
        """(29): the slope delta steps up where the shortage passes each share sigma of the day's demand."""
        slopes = [check_number("Each slope of a piecewise penalty", slope, 0) for slope in slopes]
        breaks = [check_number("Each break of a piecewise penalty", at, 0, above=True) for at in breaks]
        if len(slopes) != len(breaks) + 1:
            raise InputError(
                f"A piecewise penalty needs one more slope than breaks, not {len(slopes)} and {len(breaks)}."
            )
        if any(b < a for a, b in itertools.pairwise(slopes)):
            raise InputError(f"The slopes {slopes} fall, so the penalty is not convex. List them rising.")
        if any(b <= a for a, b in itertools.pairwise(breaks)):
            raise InputError(f"The breaks {breaks} of a piecewise penalty must rise.")
        steps = np.diff(slopes, prepend=0).tolist()
        name = ":".join(["piecewise", *(",".join(f"{n:.15g}" for n in ns) for ns in (slopes, breaks))])
        return cls(name, tuple(Term(step, share) for step, share in zip(steps, [0.0, *breaks], strict=True)))

    @classmethod
    def from_function(cls, function: Curve, name: str | None = None) -> "Penalty":
        """Your own penalty, `function(shortage, demand)` or `function(shortage)`, written with numpy.

        It is only ever called with shortage >= 0. One that falls, jumps or is not convex is refused.
        """
        name = name or getattr(function, "__name__", "custom").replace("<lambda>", "custom")
        curve = convexity.checked(function, name)
        with convexity.tracing(name):
            split = split_kinks(curve)
            pieces = split or (Term(curve=curve),)
            if pieces[0].curve is not None:
                convexity.check_statement(pieces[0])
        return cls(name, pieces, has_kinked_curve=split is None)

    def __call__(self, shortage: Any, demand: Any = 1.0, smoothing: float | None = None) -> Array:
        """The penalty of `shortage`, which may be negative (a surplus)."""
        shortage, demand = np.broadcast_arrays(np.asarray(shortage, float), np.asarray(demand, float))
        mu = smoothing or 0.0
        costs = (term.cost(shortage - term.threshold(demand), demand, mu) for term in self.pieces)
        return sum(costs, np.zeros(shortage.shape))

    def __repr__(self) -> str:
        return f"<Penalty {self.name}>"

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether the unsmoothed model is an LP."""
        return all(term.curve is None for term in self.pieces)


def _square(shortage: Any, demand: Any) -> Any:
    return shortage**2


def _cube(shortage: Any, demand: Any) -> Any:
    return shortage**3


_NAMED = {"linear": Penalty.linear, "quadratic": Penalty.quadratic, "cubic": Penalty.cubic}

PenaltyLike = str | Penalty | Curve


def as_penalty(penalty: PenaltyLike) -> Penalty:
    """A penalty from its name on the command line, from a function, or as it is."""
    if isinstance(penalty, Penalty):
        return penalty
    if callable(penalty):
        return Penalty.from_function(penalty)
    name, *lists = str(penalty).strip().lower().split(":")
    if name in _NAMED and not lists:
        return _NAMED[name]()
    if name != "piecewise":
        raise unknown("penalty", penalty, [*_NAMED, "piecewise:SLOPES:BREAKS"])
    try:
        slopes, breaks = ([float(number) for number in text.split(",") if number] for text in lists)
    except ValueError:
        raise InputError(
            f"Cannot read the penalty '{penalty}'. Write piecewise:SLOPES:BREAKS, as in piecewise:1,2,4:0.1,0.3."
        ) from None
    return Penalty.piecewise(slopes, breaks)


def penalty_by_supply(
    penalty: PenaltyLike | Mapping[str, PenaltyLike], supplies: Sequence[str]
) -> tuple[Penalty, ...]:
    """One penalty for each supply. In a mapping, "*" stands for the supplies not named (else linear)."""
    chosen = dict(penalty) if isinstance(penalty, Mapping) else {"*": penalty}
    strange = [supply for supply in chosen if supply not in (*supplies, "*")]
    if strange:
        raise InputError(f"penalty: {unknown('supply', strange[0], supplies)}")
    others = as_penalty(chosen.get("*", "linear"))
    return tuple(as_penalty(chosen[supply]) if supply in chosen else others for supply in supplies)
