"""Find the rows that are totals of others, at any depth, and say how sure that is."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd

from epistock.data.tabular.labels import is_total, label_key
from epistock.data.tabular.sums import LEVEL_BITS, Match, Series
from epistock.model.arrays import Array

_TELLING_VALUES = 4
"""Small places with fewer different counts than this may well have the same ones by chance."""


class Certainty(IntEnum):
    """How sure it is that a row is a total. The value is the evidence that it takes, in bits."""

    NONE = 0
    POSSIBLE = 5
    LIKELY = 8
    CERTAIN = 16


@dataclass(frozen=True, eq=False)
class Total:
    """A row that may repeat what others hold."""

    parts: Array
    """The rows that add up to it, perhaps together with other totals. It is empty if they are not known."""
    certainty: Certainty
    times: int = 1
    """Above 1, the other rows hold this one that often, so there are more totals among them."""


_NAMED_TOTAL = re.compile(
    r".*\b((sub ?)?totals?|totale|gesamt)\)?|(sub ?)?total\W+(for|of|all)\b.*|all|overall|combined|nation(al|wide)?"
    r"|(whole|entire) \w+|state ?wide|all (regions|states|trusts|sites|locations|areas|places|ages|facilities)"
    r"|alle|tous|todos|tutti|ensemble|average|mean|median|mittelwert|moyenne|(of which|davon|dont|di cui)\b.*"
)
_NATION = re.compile(
    r"|us|usa|united states( of america)?|uk|united kingdom|england|scotland|wales|canada|australia|france"
    r"|deutschland|germany|bund|bundesgebiet|italia|italy|españa|spain|brasil|schweiz|ch|österreich|belgium"
    r"|eu|europe|world|global|country|全国"
)
"""Names that stand for the whole in a table of its parts, but for a place like any other among countries."""

_MOST_LAYERS = 4
_SEARCH_BUDGET = 150_000
"""Rows searched x rows. Of a table with over 387 rows, only the largest are searched for their parts."""
_NATION_MISS = 0.1
"""The share by which a row that is named like the whole may miss the sum of all others."""


def find_totals(
    names: Sequence[str], values: Array, attributes: Sequence[Sequence[str]] = ()
) -> dict[int, Total]:
    """The totals among the rows of `values`, which is row x day. An attribute, such as a region, has a text a row."""
    series = Series(values)
    keys = [label_key(name) for name in names]
    texts = [np.array([label_key(text) for text in attribute]) for attribute in attributes]
    is_named = np.array([is_named_total(key) or bool(_NATION.fullmatch(key)) for key in keys])
    rows = np.flatnonzero(series.sizes > 0)
    totals = _by_numbers(series, rows, keys, texts, is_named) if len(rows) > 1 else {}
    if len(keys) > 1:
        totals |= _by_name(series, keys, totals)
    if _certain(totals):
        totals |= _copies(series, totals)
    # On a single day, many rows are the sum of others by chance.
    least = Certainty.POSSIBLE if values.shape[1] > 1 else Certainty.LIKELY
    return {row: total for row, total in sorted(totals.items()) if total.certainty >= least}


def _by_numbers(
    series: Series, rows: Array, keys: Sequence[str], attributes: Sequence[Array], is_named: Array
) -> dict[int, Total]:
    """Look for whole layers first, which is quick and rarely fooled, and then for single subtotals."""
    families = _families(keys, attributes)
    layers = _layers(series, rows, families)
    totals = _judge_layers(series, layers, is_named)
    if totals and len(_certain(totals)) == len(totals):
        if layers[-1].match.is_exact:
            return totals
        return totals | _subtotals(series, np.setdiff1d(rows, list(totals)), keys, attributes, is_named)

    found = _subtotals(series, rows, keys, attributes, is_named)
    top = int(rows[series.sizes[rows].argmax()])
    if top in found:  # Its parts may be a layer of regions that their names did not give away.
        families = [found[top].parts, *families]
    rest = np.setdiff1d(rows, [row for row in _certain(found) if row != top])
    for row, total in _judge_layers(series, _layers(series, rest, families), is_named).items():
        is_unresolved = total.times > 1 and total.certainty == Certainty.LIKELY
        if row not in found or total.certainty > found[row].certainty or is_unresolved:
            found[row] = total
    return found


def _certain(totals: dict[int, Total]) -> list[int]:
    return [row for row, total in totals.items() if total.certainty == Certainty.CERTAIN]


def is_named_total(key: str) -> bool:
    """Whether a label, normalised by `label_key`, says that its row sums up or repeats others."""
    return is_total(key) or bool(_NAMED_TOTAL.fullmatch(key))


def _certainty(bits: float) -> Certainty:
    return max(level for level in Certainty if level <= max(bits, 0))


@dataclass(frozen=True, eq=False)
class _Layer:
    """Rows that together hold everything once, such as all regions. The other rows hold it `times` times."""

    rows: Array
    match: Match
    times: int


def _families(keys: Sequence[str], attributes: Sequence[Array]) -> list[Array]:
    """Sets of rows that share an attribute, or whose names are built alike. The smallest come first."""
    features = [
        *attributes,
        [re.sub(r"\d+", "0", key) for key in keys],
        [key.partition(" ")[0] for key in keys],
        [key.rpartition(" ")[2] for key in keys],
        [len(key) for key in keys],
    ]
    groups = {
        tuple(rows)
        for feature in features
        for rows in pd.Series(keys).groupby(np.array(feature)).indices.values()
        if len(rows) > 1
    }
    return [np.array(rows) for rows in sorted(groups, key=lambda rows: (len(rows), rows))]


def _layers(series: Series, rows: Array, families: Sequence[Array]) -> list[_Layer]:
    """Peel off the nation, then the regions, and so on, until the remaining rows hold everything once."""
    layers: list[_Layer] = []
    while not layers or layers[-1].times > 1:
        choices = [rows[[series.sizes[rows].argmax()]], *(np.intersect1d(each, rows) for each in families)]
        for number, chosen in enumerate(choices):
            size = series.sizes[chosen].sum()
            times = round(series.sizes[rows].sum() / size) - 1 if size else 0
            if not 1 <= times <= _MOST_LAYERS or len(rows) - len(chosen) <= times * len(chosen):
                continue
            rest = np.setdiff1d(rows, chosen)
            if match := series.match(chosen, rest, -math.log2(len(choices)) if number else 0, times):
                layers.append(_Layer(chosen, match, times))
                rows = rest
                break
        else:
            break
    return layers


def _judge_layers(series: Series, layers: Sequence[_Layer], is_named: Array) -> dict[int, Total]:
    if not layers:
        return {}
    first = layers[0]
    last = layers[-1]
    has_name = len(first.rows) == 1 and is_named[first.rows[0]]
    if last.times > 1:  # Something is counted twice, but it is not known what.
        certainty = min(_certainty(first.match.bits + has_name * Certainty.LIKELY), Certainty.LIKELY)
        return dict.fromkeys(first.rows.tolist(), Total(np.array([], int), certainty, first.times))
    bits = first.match.bits + sum(max(layer.match.bits - LEVEL_BITS, 0) for layer in layers[1:])
    certainty = _certainty(bits)
    # Hardly any real place is as large as three or more others together, day after day.
    is_grand_total = len(first.rows) == 1 and len(last.match.parts) > 2
    is_exact = all(layer.match.is_exact for layer in layers)
    has_days = series.values.shape[1] > 1
    is_evident = is_exact and has_days and (len(layers) == 1 or certainty >= Certainty.LIKELY)
    if has_name or (is_grand_total and is_evident):
        certainty = Certainty.CERTAIN
    elif is_grand_total and len(layers) == 1 and (has_days or is_exact):
        certainty = max(certainty, Certainty.LIKELY)
    totals: dict[int, Total] = {}
    for layer in layers:
        parts = last.match.parts if len(layer.rows) == 1 else np.array([], int)
        totals |= dict.fromkeys(layer.rows.tolist(), Total(parts, certainty))
    return totals


def _subtotals(
    series: Series, rows: Array, keys: Sequence[str], attributes: Sequence[Array], is_named: Array
) -> dict[int, Total]:
    """Search for each row's parts, from the smallest row up, so that a total is never a part."""
    groupings = [pd.factorize(attribute)[0] for attribute in attributes]
    ascending = rows[np.argsort(series.sizes[rows], kind="stable")]
    matches: dict[int, Match] = {}
    leaves = rows
    for row in ascending[-max(1, _SEARCH_BUDGET // len(rows)) :].tolist():
        others = leaves[leaves != row]
        # Places that give this row's name as their region need no more proof than their sum.
        members = (others[attribute[others] == keys[row]] for attribute in attributes if keys[row])
        claimed = (series.match(np.array([row]), parts, Certainty.CERTAIN) for parts in members)
        prior = Certainty.LIKELY if is_named[row] else -math.log2(len(rows))
        if match := next(filter(None, claimed), None) or series.best_match(row, others, groupings, prior):
            matches[row] = match
            if match.bits >= Certainty.LIKELY:
                leaves = others
    totals = {row: Total(match.parts, _certainty(match.bits)) for row, match in matches.items()}
    return totals | _confirmed(series, rows, int(ascending[-1]), matches, is_named)


def _confirmed(
    series: Series, rows: Array, top: int, matches: dict[int, Match], is_named: Array
) -> dict[int, Total]:
    """Doubtful subtotals are confirmed if the largest row is the sum of all that remains without them."""
    ranked = sorted(set(matches) - {top}, key=lambda row: (not matches[row].is_exact, -matches[row].bits))
    closings = []
    for count in range(1, len(ranked) + 1):
        leaves = np.setdiff1d(rows, [top, *ranked[:count]])
        if len(leaves) > 1 and (match := series.match(np.array([top]), leaves)):
            closings.append((ranked[:count], match))
    if not closings:
        return {}
    subtotals, match = max(closings, key=lambda closing: closing[1].is_exact)
    if not is_named[top] and match.bits - math.log2(len(ranked)) < Certainty.LIKELY:
        return {}
    totals = {top: Total(match.parts, Certainty.CERTAIN)}
    for row in subtotals:
        is_sure = match.is_exact or matches[row].bits >= Certainty.POSSIBLE
        totals[row] = Total(matches[row].parts, Certainty.CERTAIN if is_sure else Certainty.LIKELY)
    return totals


def _copies(series: Series, found: dict[int, Total]) -> dict[int, Total]:
    """Rows with the very numbers of an earlier row. Among subtotals, these may be regions of one hospital."""
    first_with: dict[bytes, int] = {}
    copies = {}
    for row, counts in enumerate(series.values):
        is_total_already = row in found and found[row].certainty > Certainty.NONE
        if not is_total_already and len(np.unique(counts)) >= _TELLING_VALUES:
            original = first_with.setdefault(counts.tobytes(), row)
            if original != row:
                copies[row] = Total(np.array([original]), Certainty.POSSIBLE)
    return copies


def _by_name(series: Series, keys: Sequence[str], found: dict[int, Total]) -> dict[int, Total]:
    """Rows that are named like a total, although the numbers have not shown it. Some parts may be unlisted."""
    rows = np.setdiff1d(np.arange(len(keys)), _certain(found))
    totals = {}
    for row in rows.tolist():
        others = rows[rows != row]
        size = series.sizes[row]
        certainty = Certainty.NONE
        if row in found and found[row].times > 1 and found[row].certainty == Certainty.LIKELY:
            continue
        if is_named_total(keys[row]):
            certainty = Certainty.LIKELY if size else Certainty.CERTAIN
        elif keys[row] and _NATION.fullmatch(keys[row]) and len(others) > 2:
            rest = series.sizes[others].sum()
            are_states = all(len(keys[other]) == 2 for other in others)
            if keys[row] in ("us", "usa") and are_states and size >= (1 - _NATION_MISS) * rest:
                certainty = Certainty.CERTAIN
            elif abs(size - rest) <= _NATION_MISS * size:
                certainty = Certainty.LIKELY
            elif size > series.sizes[others].max():
                certainty = Certainty.POSSIBLE
        if certainty > (found[row].certainty if row in found else Certainty.NONE):
            totals[row] = Total(np.array([], int), certainty)
    return totals
