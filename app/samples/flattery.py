"""Whether a plan's own scenarios make it look better than it is, and how many would not."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from epistock.model.medical.service import shares
from epistock.report.intervals import STANDARD_ERRORS
from epistock.report.outcomes import Outcomes
from epistock.samples.growth import TARGET
from epistock.studies.wording import chance, rounded

_NOTABLE_COST = 0.05
"""An understatement of the objective counts from this share."""
_NOTABLE_CHANCE = 0.01
"""An understatement of a chance counts from this difference, if it also misses half of the chance."""
_SHORTAGES_TO_SEE = 10
"""A sample needs about this many scenarios in which a supply runs out, to tell that chance within a third."""


class _Finding(NamedTuple):
    words: str
    growth: float
    """How many times as many scenarios would mend it."""


def flattery(own: Outcomes, fresh: Outcomes) -> str:
    """A warning about what the check's sampling error does not explain, or an empty text."""
    findings = [*_cost(own, fresh), *_chance(own, fresh), *_level(fresh)]
    if not findings:
        return ""
    count = len(own.probability)
    needed = _round_up(count * max(2, *(each.growth for each in findings)))
    return (
        f"The plan's own {count:,} scenarios flatter it. "
        f"On fresh ones {'; '.join(each.words for each in findings)}. "
        f"Plan again on about {needed:,} scenarios, or let “--scenarios auto” choose."
    )


def _cost(own: Outcomes, fresh: Outcomes) -> Iterator[_Finding]:
    optimism = fresh.sign * (fresh.objective - own.objective)
    size = max(1.0, abs(fresh.objective))
    if optimism > max(_NOTABLE_COST * size, STANDARD_ERRORS * fresh.standard_error):
        name = "the objective"
        if own.outlooks:
            name = "the cost with penalties and risk" if own.risk else "the expected total cost"
        # About half of the optimism is the plan's excess cost, and both fall as one over the count.
        growth = optimism / size / 2 / TARGET
        yield _Finding(f"{name} is {rounded(fresh.objective)}, not {rounded(own.objective)}", growth)


def _chance(own: Outcomes, fresh: Outcomes) -> Iterator[_Finding]:
    """The chance of running out that is understated most."""
    hidden = {
        found: seen.chance
        for seen, found in zip(own.outlooks, fresh.outlooks, strict=True)
        if found.chance - seen.chance > max(_NOTABLE_CHANCE, seen.chance)
        and seen.chance < found.chance_range[0]
    }
    if hidden:
        worst = max(hidden, key=lambda each: each.chance - hidden[each])
        words = f"the chance of running out of {worst.name} is {chance(worst.chance)}, not {chance(hidden[worst])}"
        yield _Finding(words, _SHORTAGES_TO_SEE / worst.chance / len(own.probability))


def _level(fresh: Outcomes) -> Iterator[_Finding]:
    """The service level that is missed most."""
    missed = [each for each in fresh.outlooks if each.clearly_misses_level]
    if missed:
        worst = max(missed, key=lambda each: each.level - each.reached)
        words = f"for {worst.name} it meets {shares(worst.reached, worst.level)}"
        # The miss falls with the root of the count, and should end up within the check's own margin.
        growth = ((worst.level - worst.reached) / worst.reached_margin) ** 2 if worst.reached_margin else 0
        yield _Finding(words, growth)


def _round_up(count: float) -> int:
    """The next of 10, 20, 50, 100 and so on."""
    power = 10 ** max(math.floor(math.log10(count)), 1)
    return int(min(step * power for step in (1, 2, 5, 10) if step * power >= count))
