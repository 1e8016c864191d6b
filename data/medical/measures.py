"""Tell what a published table counts, so that nothing else is taken for occupied beds in silence."""

import re
from collections.abc import Sequence

import numpy as np

from epistock.data.medical.column_roles import MEASURE_HEADER, Roles
from epistock.data.medical.patient_reading import PatientReading
from epistock.data.tabular.faults import listed, notice, quoted
from epistock.data.tabular.labels import cell_text, label_key, name_key
from epistock.data.tabular.selection import column_values, without_horizon
from epistock.data.tabular.tables import Table
from epistock.model.arrays import Array

_NOT_PATIENTS = {
    "a running total": r"cum|cumul\w*|kumul\w*|acumul\w*|to date|ever|running total|7 day sum"
    r"|totale casi|\w*(累计|累計|누적)\w*",
    "a rate or share": r"rates?|ratio|prop|proportion|pct|perc|percent\w*|share|fraction|per ?(\d+k?|million|capita)"
    r"|100k|\w*(inzidenz|ungsrate|quote|anteil)|taux|tasa|taxa|tasso|positivity",
    "a count of deaths": r"deaths?|died|deceased|deceduti|décès|todesfälle|verstorben\w*|fallecidos|óbitos",
    "a count of discharges": r"discharge[sd]?|recovered|dimessi|guariti|entlassen\w*",
}
_CAPACITY = r"available|free|vacant|unoccupied|staffed|capacity|freie?|disponibles?"
_OTHER_TARGETS = r"cases?|visits?|infections?|peak"
"""As a header these may well mean patients. As a target they stand beside one for hospitals."""
_ADMISSIONS = (
    r"admissions?|admits?|adm|\w*newadm|incid\w*|increase|ingressi|ingresos|\w*aufnahmen|\w*opnames|\w*新增\w*"
    r"|(new|newly|inc|nuov[ie]|nuev[oa]s|nov[oa]s|nouve\w+|neue)( \w+)? "
    r"(hosp\w*|(in)?patients|admitted|cas[eo]s|icu|ricover\w+)|(hosp\w*|patients|icu) new"
)
_OCCUPIED = r"occupied|occupancy|used|in use|patients|inpatients|census"
"""With one of these words a name is about the patients in beds, whatever else it says of the beds."""
_WHOLE_CLASS = r"hospitali[sz]\w+|hosp|total\w*|all|inpatients?"
_CRITICAL_CLASS = r"icu|intens\w+|critical|uci|r[eé]a"
_VENTILATED_CLASS = r"\w*vent\w*"
_OUTSIDE_CLASS = r"non\w*|not|no|without|excl\w*|only"

_LEVELLED_PERIODS = 14
"""Fewer periods without a fall are quite usual in a rising wave."""
_ROUNDING_BEND = 2
"""Rounding a smooth curve to whole patients changes its rise by at most this from one period to the next."""
_JAGGED_SHARE = 0.25
"""Random rises turn in two periods of three, and those of a smooth wave once or twice in all."""


def _says(name: str, words: str) -> bool:
    """Whether a name has one of `words`, which is a pattern. hospitalizedCumulative has two words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).replace("%", " percent ")
    return bool(re.search(rf"\b({words})\b", name_key(spaced).replace("_", " ")))


def other_measure(name: str, is_target: bool = False) -> str | None:
    """What a header or target counts, if its name shows that it is neither beds nor admissions."""
    for measure, words in _NOT_PATIENTS.items():
        if _says(name, words):
            return measure
    if _says(name, _CAPACITY) and not _says(name, _OCCUPIED):
        return "a count of free or existing beds"
    if is_target and _says(name, _OTHER_TARGETS):
        is_in_hospital = _says(name, rf"{_WHOLE_CLASS}|{_CRITICAL_CLASS}|hospital") and not _says(
            name, "peak"
        )
        return None if is_in_hospital else "something else"
    return None


def targets(table: Table) -> list[str]:
    """What columns such as `target` or `indicator` say is counted. "2 wk ahead inc hosp" is "inc hosp"."""
    columns = [at for at, text in enumerate(table.header) if MEASURE_HEADER.fullmatch(name_key(text))]
    values = (without_horizon(value) for at in columns for value in column_values(table, at))
    return list(dict.fromkeys(filter(None, values)))


def check_names(table: Table, roles: Roles, reading: PatientReading, is_periodic: bool) -> None:
    """Refuse counts that are named like something else. Those that the user has picked get a notice."""
    picked = {label_key(name) for name in reading.column.values()}
    picked |= {label_key(without_horizon(each.value)) for each in reading.where if not each.is_negated}
    headers = [] if roles.day is None else [table.header[at] for at in roles.values.values()]
    may_be_admissions = is_periodic
    for name in [*headers, *targets(table)]:
        is_target = name not in headers
        subject = f"the {'target' if is_target else 'column'} {quoted(name)}"
        flag = "--where COLUMN=VALUE" if is_target else "--column patients=NAME"
        if measure := other_measure(name, is_target):
            fault = f"{subject} is named like {measure}, not like the patients in hospital."
            if label_key(name) not in picked:
                raise table.error(f"{fault} Pick those with {flag}, or name this one there if it is right.")
            notice(f"{table.source}: {fault} It is used because you have named it.")
        elif _says(name, _ADMISSIONS) and reading.stay is None:
            fault = f"{subject} is named like admissions, not like occupied beds."
            if not is_target and label_key(name) not in picked:
                mend = (
                    f"Give --stay DAYS to turn them into beds, or --column patients={name} if they are beds."
                )
                raise table.error(f"{fault} {mend}")
            notice(f"{table.source}: {fault} It is taken for beds, unless you give --stay DAYS.")
            may_be_admissions = False
    if may_be_admissions and reading.stay is None:
        notice(
            "The counts are taken as beds occupied throughout each period. If they are admissions, give --stay."
        )


def check_captions(table: Table, roles: Roles, reading: PatientReading) -> None:
    """Give a notice if a title, or a column with one text throughout, says that something else is counted."""
    captions = [cell for cell in table.sheet.cells[: table.header_row].flat if isinstance(cell, str)]
    for at, header in enumerate(table.header):
        is_checked = at in roles.columns or MEASURE_HEADER.fullmatch(name_key(header))
        if not is_checked and (table.cells[:, at] == table.cells[0, at]).all():
            captions.append(cell_text(table.cells[0, at]))
    for caption in captions:
        if measure := other_measure(caption):
            doubt = f"{measure}. The counts are taken for patients, so check that they are"
        elif _says(caption, _ADMISSIONS) and reading.stay is None:
            doubt = "admissions. The counts are taken for beds, unless you give --stay DAYS"
        else:
            continue
        notice(f"{table.source}: {quoted(caption)} suggests {doubt}.")
        return


def check_numbers(table: Table, roles: Roles, values: Array) -> None:
    """Give a notice if `values`, whose last axis is the day, look like shares or like a running total."""
    subject = "the counts"
    if roles.day is not None:
        subject += f" in {listed([table.header[at] for at in roles.values.values()])}"
    mend = "They are taken for patients. If they are not, pick those with --column patients=NAME or --where."
    if values.max() <= 1 and (values % 1).any():
        notice(f"{table.source}: {subject} are never above 1, like shares. {mend}")
    rises = np.diff(values).reshape(values[..., 0].size, -1)
    if rises.shape[1] >= _LEVELLED_PERIODS and rises.min() >= 0:
        # A wave that is still rising does not fall either. But once it has levelled off, some place would.
        quarters = [part.mean() for part in np.array_split(rises.sum(axis=0), 4)]
        if 0 < quarters[-1] < max(quarters) / 4:
            notice(f"{table.source}: {subject} level off and never fall, like a running total. {mend}")
        elif _are_jagged(rises):
            notice(f"{table.source}: {subject} rise unevenly but never fall, like a running total. {mend}")


def _are_jagged(rises: Array) -> bool:
    """Whether the rises, place x period, often go up and down in turn. Beds that vary so would also fall."""
    bends = np.diff(rises)
    bends[np.abs(bends) <= _ROUNDING_BEND] = 0
    return bool(np.mean(bends[:, 1:] * bends[:, :-1] < 0) > _JAGGED_SHARE)


def check_classes(table: Table, classes: Sequence[str], values: Array) -> None:
    """Give a notice if the names and the numbers, class x hospital x day, suggest that one class holds another."""
    depths = {}
    for at, name in enumerate(classes):
        for depth, words in enumerate((_WHOLE_CLASS, _CRITICAL_CLASS, _VENTILATED_CLASS)):
            if _says(name, words) and not _says(name, _OUTSIDE_CLASS):
                depths[at] = depth
    pairs = [
        f"{quoted(classes[inner])} may be part of {quoted(classes[outer])}"
        for outer in depths
        for inner in depths
        if depths[inner] > depths[outer] and (values[inner] <= values[outer]).all()
    ]
    if pairs:
        notice(
            f"{table.source}: the classes may overlap, and would then count patients twice: {'; '.join(pairs)}. "
            "If so, read one with --column patients=NAME, or give an inner class only the usage that comes on top."
        )
