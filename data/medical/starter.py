"""A first case around published patients, with made-up supplies for the user to edit."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from epistock.data.medical.case_lists import MADE_UP
from epistock.data.medical.case_reading import CASES
from epistock.data.medical.case_writing import case_to_tables, write_tables
from epistock.data.medical.patient_counts import Published
from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios

_SUPPLIES: dict[str, Any] = {
    "supplies": ("protective_kits", "medicines", "ventilators"),
    "kinds": ("consumable", "consumable", "reusable"),
    "units": ("kit", "dose", "machine"),
    "transport_per_km": (0.01, 0.02, 2),
}
_RESERVE_PRICES = (12, 40, 20_000)
_PRICES = (30, 70, 35_000)
_PENALTIES = (150, 600, 10_000)
_USAGE = {"any": (5, 1.2, 0.1), "ward": (4, 1, 0), "icu": (10, 3, 0.7)}
"""What one patient uses in a day."""
_PURCHASE_SHARES = (0.5, 0.5, 0.01)
"""What can be bought in a day, as a share of the mean need."""

_GUIDE = """# A starter case

The patients are {origin}. **Everything else is an assumption.** Replace it before you rely on a plan:

- `supplies`: the list itself, its prices, penalties and limits. Money is in no particular currency.
  The report calls a supply made up until you delete its note.
- `usage`, or the column `demand_per_patient` of `supplies`: what one patient uses.{period}
  Classes are added up. If one is part of another, as the ventilated may be of the ICU, give it only what it
  uses on top.
- `hospitals`: the distances.
- `settings`: how the scenarios are made, and how the patients were read. Add a row `currency` to name yours.

"""


def write_starter(published: Published, path: Path) -> None:
    """Write a case with these patients. A forecast's scenarios become the case's own."""
    tables = case_to_tables(_starter(published))
    for name in {"hospitals", "supplies", "usage"} & set(tables):
        tables[name]["notes"] = MADE_UP
    days = published.period_days
    period = f" A period lasts {days} days, and all amounts are for a period." if days > 1 else ""
    guide = "".join((CASES / "README.md").read_text(encoding="utf-8").partition("## Tables and units")[1:])
    write_tables(tables, path, _GUIDE.format(origin=published.origin, period=period) + guide)


def _starter(published: Published) -> Instance:
    nominal = published.patients.mean(axis=0).round(3)
    days = published.period_days
    is_reusable = np.array(_SUPPLIES["kinds"]) == "reusable"
    # In a longer period, more is used up and can be bought, and a missing machine is missed for longer.
    usage = _usage(list(published.classes)) * np.where(is_reusable, 1, days)[:, None]
    need = usage @ nominal.sum(axis=1).mean(axis=1)
    limits = np.ceil(need * _PURCHASE_SHARES * np.where(is_reusable, days, 1))
    fields: dict[str, Any] = {"patients": nominal[0], "demand_per_patient": usage[:, 0]}
    if published.classes:
        fields = {"classes": published.classes, "class_patients": nominal, "usage": usage}
    each_hospital = (len(published.hospitals), 1)
    each_day = np.ones(len(published.days))
    case = Instance(
        hospitals=tuple(published.hospitals),
        days=tuple(published.days),
        period_days=days,
        distance_km=np.array(50.0),
        storage_limit=np.array(np.inf),
        capacities=np.array(np.inf),
        donation_limits=np.array(0.0),
        reserve_prices=np.tile(_RESERVE_PRICES, each_hospital),
        penalties=np.tile(_PENALTIES * np.where(is_reusable, days, 1), each_hospital),
        prices=np.outer(_PRICES, each_day),
        purchase_limits=np.outer(limits, each_day),
        settings={"scenarios": "auto", "uncertainty": "wave", **published.reading.settings()},
        **_SUPPLIES | fields,
    )
    if not published.is_forecast:
        return case
    own = Scenarios.of(case, published.patients.round(3))
    return case.replace(settings={**case.settings, "scenarios": "scenarios"}, own_scenarios=own)


def _usage(classes: list[str]) -> Array:
    """Guess supply x class from the names of the classes."""
    is_icu = np.array(
        [bool(re.search(r"icu|intens|critic|\buci|r[eé]a(\b|nim)", name, re.I)) for name in classes]
    )
    is_ventilated = np.array(["vent" in name.lower() for name in classes])
    if not is_icu.any() and not is_ventilated.any():
        return np.tile(_USAGE["any"], (len(classes) or 1, 1)).T
    usage = np.where((is_icu | is_ventilated)[:, None], _USAGE["icu"], _USAGE["ward"])
    if is_ventilated.any():  # They are counted already as ICU patients, if there is such a class.
        usage[is_ventilated & is_icu.any()] = 0
        usage[:, 2] = is_ventilated
    return usage.T
