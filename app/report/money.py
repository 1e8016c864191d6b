"""The report's amounts of money, from the labelled costs of each scenario."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epistock.model.arrays import Array
from epistock.model.medical.accounts import PURCHASE, TRANSPORT
from epistock.report.intervals import margin
from epistock.report.outcomes import Outcomes
from epistock.report.outlook import WORST_TENTH, quantile
from epistock.studies.wording import amount, listed, rounded


class Estimate(NamedTuple):
    """An expected amount, as text."""

    mean: str
    error: str
    """Its sampling error, or "" if it has none."""


def cash(outcomes: Outcomes, now: float, is_fresh: bool) -> dict[str, Any]:
    """The texts of the summary's cards. A credit, such as salvage, is kept apart from what has to be paid."""
    weights = outcomes.probability
    later = {cost: values for cost, values in outcomes.parts.items() if cost.paid == "later"}
    credits = {cost: -values for cost, values in later.items() if weights @ values < 0}
    paid = _sum(outcomes, [values for cost, values in later.items() if cost not in credits])
    penalties = _sum(outcomes, [values for cost, values in outcomes.parts.items() if cost.paid == "never"])
    added = [cost.words.lower() for cost in later if cost not in (PURCHASE, TRANSPORT, *credits)]
    text = rounded if is_fresh else amount

    def expected(values: Array) -> Estimate:
        error = f"± {rounded(margin(values), 2)}" if is_fresh and np.ptp(values) else ""
        return Estimate(text(float(weights @ values)), error)

    return {
        "now": amount(now),
        "later": expected(paid),
        "later_in_tail": text(float(WORST_TENTH.tail(paid, weights) @ paid)),
        "words": listed(["Purchases", "transport", *added]),
        "credits": {cost.words: expected(values) for cost, values in credits.items()},
        "penalties": expected(penalties),
    }


def cost_table(outcomes: Outcomes, now: float, has_others: bool, is_fresh: bool) -> pd.DataFrame:
    """Each part of the cost, with its range over the scenarios."""
    weights = outcomes.probability
    parts = outcomes.parts
    rows = {cost.words: values for cost, values in parts.items() if cost.paid != "never"}
    rows["All cash"] = now + _sum(
        outcomes, [values for cost, values in parts.items() if cost.paid == "later"]
    )
    rows |= {cost.words: values for cost, values in parts.items() if cost.paid == "never"}
    if has_others:
        rows["Other costs of the changed model"] = outcomes.total - _sum(outcomes, list(parts.values()))
    rows["Total, with penalties"] = outcomes.total

    def row(values: Array) -> dict[str, object]:
        expected = float(weights @ values)
        cells: dict[str, object] = {"expected": expected}
        if is_fresh:
            cells["±"] = rounded(margin(values), 2) if np.ptp(values) else ""
        if len(weights) > 1:
            levels = {"low": 0.05, "high": 0.95, "highest": 1}
            cells |= {name: quantile(values, weights, level) for name, level in levels.items()}
        return {**cells, "share": expected / (weights @ outcomes.total or 1)}

    return pd.DataFrame(map(row, rows.values()), list(rows))


def _sum(outcomes: Outcomes, parts: list[Array]) -> Array:
    return sum(parts, np.zeros(len(outcomes.probability)))
