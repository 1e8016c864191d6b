"""Scenarios from a forecast hub's file, which holds samples or quantiles for each place and week."""

import datetime
import re

import numpy as np
import pandas as pd

from epistock.data.medical.column_roles import Roles
from epistock.data.medical.measures import other_measure
from epistock.data.tabular.days import calendar_dates, day_numbers
from epistock.data.tabular.faults import listed, notice, quoted
from epistock.data.tabular.labels import name_key
from epistock.data.tabular.layouts import Axis
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.repeats import choice_error
from epistock.data.tabular.selection import column_keys, column_values, without_horizon
from epistock.data.tabular.tables import Table
from epistock.model.arrays import Array
from epistock.model.errors import InputError, check_count
from epistock.model.medical.scenarios import check_memory

CORRELATION = 0.6
"""The correlation of a scenario's normal scores in two places, as in the default wave: 0.5² / (0.5² + 0.4²)."""

DEFAULT_COUNT = 100
"""How many scenarios are drawn from quantiles."""

_KIND = ("output_type", "type")
_LEVEL = ("output_type_id", "quantile")
_SAMPLE = ("output_type_id", "sample", "run_grouping", "stochastic_run")
"""The columns that together name a sample."""
_MADE = ("reference_date", "origin_date", "forecast_date", "model_projection_date")
_WHEN = ("target_end_date", "target_date", "horizon")
_LONGEST_HORIZON = 10_000


def is_forecast(table: Table) -> bool:
    """Whether a table has a forecast hub's columns, as they are named now or were before 2023."""
    return any(None not in map(table.column, names) for names in zip(_KIND, _LEVEL, strict=True))


def own_columns(table: Table) -> set[int]:
    """The columns that say which sample or quantile a row holds."""
    return {at for at, text in enumerate(table.header) if name_key(text) in (*_KIND, *_LEVEL, *_SAMPLE)}


def chosen_rows(table: Table) -> tuple[Table, str]:
    """Keep the latest forecast's samples, or else its quantiles. Return the rows, and which of the two they are."""
    is_usable = np.isin(_texts(table, *_KIND), ("sample", "quantile"))
    if not is_usable.any():
        raise table.error("the forecast has no output_type 'sample' or 'quantile'. Give one that has.")
    table = _of_one_target(_keep(table, is_usable, "that are neither samples nor quantiles"))
    made = _texts(table, *_MADE)
    if len(dates := pd.unique(made)) > 1:
        try:
            latest = dates[np.argmax(day_numbers(dates.tolist(), table.options.date_order))]
        except InputError as error:
            raise InputError(f"{table.source}, the dates of the forecasts: {error}") from None
        table = _keep(table, made == latest, f"forecast before {latest}")
    for name in ("model_id", "scenario_id", "age_group"):
        _check_unmixed(table, name, _texts(table, name))
    places = _texts(table, "location")
    if (is_state := places != "us").any():
        table = _keep(table, is_state, "for 'US', which is the sum of the states")
        places = places[is_state]
    is_sample = _texts(table, *_KIND) == "sample"
    if is_sample.any() and (unsampled := sorted(set(places) - set(places[is_sample]))):
        return _keep(
            table, ~is_sample, f"of samples, since {listed(unsampled)} has only quantiles"
        ), "quantile"
    if is_sample.any():
        return _keep(table, is_sample, "that are not samples"), "sample"
    return table, "quantile"


def _keep(table: Table, rows: Array, others: str) -> Table:
    if rows.all():
        return table
    notice(f"{table.source}: left out {np.sum(~rows):,} rows {others}.")
    return table.with_rows(rows)


def _targets(table: Table) -> Array:
    codes, distinct = pd.factorize(_texts(table, "target", "target_variable"))
    return np.array(list(map(without_horizon, distinct)), object)[codes]


def _of_one_target(table: Table) -> Table:
    """Pass over targets without a day, such as the peak, and those beside the only one that has samples."""
    targets = _targets(table)
    is_wanted = np.isin(targets, pd.unique(targets[~np.isin(_texts(table, *_WHEN), ("", "na"))]))
    sampled = pd.unique(targets[is_wanted & (_texts(table, *_KIND) == "sample")])
    if len(sampled) == 1 and not other_measure(sampled[0], is_target=True):
        is_wanted = targets == sampled[0]
    if is_wanted.any():
        table = _keep(table, is_wanted, f"of the targets {listed(pd.unique(targets[~is_wanted]).tolist())}")
    _check_unmixed(
        table, "target" if table.column("target") is not None else "target_variable", _targets(table)
    )
    return table


def _check_unmixed(table: Table, name: str, texts: Array) -> None:
    column = table.column(name)
    if column is not None and len(several := pd.unique(texts)) > 1:
        cause = f"the file mixes the {name}s {listed(several.tolist())}."
        raise choice_error(table, [column], int(np.argmax(texts == several[1])), cause)


def with_dated_horizons(table: Table, column: int) -> Table:
    """Turn a column that counts the weeks, or the days, since the forecast was made into their dates."""
    made = next((at for name in _MADE if (at := table.column(name)) is not None), None)
    says = " ".join([name_key(table.header[column]), *pd.unique(_targets(table))])
    step = 1 if re.search(r"(\b|_)(days?|daily)\b", says) else 7
    horizons = read_numbers(table, column, may_be_negative=True)
    table.problems.raise_if_any()
    if np.abs(horizons).max() > _LONGEST_HORIZON or (horizons % 1).any():
        raise table.error(f"the column {quoted(table.header[column])} does not count whole weeks or days.")
    if step == 7:
        notice(
            f"{table.source}: the horizons are taken for weeks. If they are days, call the column horizon_days."
        )
    dates = [] if made is None else calendar_dates(column_values(table, made), table.options.date_order)
    start = next((reading[0] for reading in dates if reading[0]), None)
    if start is None:
        return table.with_column(column, [f"{'W' if step == 7 else 'D'}{each:.0f}" for each in horizons])
    if step == 7 and start.isoweekday() == 7:  # A week that starts on a Sunday is known by its Saturday.
        start -= datetime.timedelta(1)
    days = np.datetime64(start) + (step * horizons).astype("timedelta64[D]")
    return table.with_column(column, days.astype(str).tolist())


def member_ids(table: Table, kind: str) -> Array:
    """Each row's quantile level, or the name of its sample."""
    if kind == "quantile":
        return _texts(table, *_LEVEL)
    ids = _texts(table, _SAMPLE[0])
    for name in _SAMPLE[1:]:
        if table.column(name) is not None:
            ids = ids + " " + _texts(table, name)
    return ids


def members(table: Table, roles: Roles, kind: str, hospital_at: Array) -> tuple[Axis, Array]:
    """Return the axis of quantile levels or of samples, and each row's position on it."""
    if kind == "quantile":
        column = next(at for name in _LEVEL if (at := table.column(name)) is not None)
        levels, positions = np.unique(read_numbers(table, column, is_probability=True), return_inverse=True)
        return Axis(kind, list(map(repr, levels.tolist()))), positions[:, None]
    codes = pd.factorize(member_ids(table, kind), sort=True)[0]
    if roles.day is not None:
        days = pd.Series(column_keys(table, roles.day))
        if days.nunique() > 1 and days.groupby([hospital_at, codes]).nunique().max() == 1:
            raise table.error(
                "the sample ids differ by week, so they do not say which numbers form one course of the epidemic. "
                "Use the forecast's quantiles, with --where output_type=quantile, or samples of whole courses."
            )
    # Places may have ids of their own, so a sample is known by its rank among those of its place.
    ids = pd.Series(codes).groupby(hospital_at)
    counts = ids.nunique()
    if counts.nunique() > 1:
        fault = f"this place has {counts.min():,} samples, and another has {counts.max():,}."
        table.report(f"{fault} Give all places equally many.", int(np.argmax(hospital_at == counts.idxmin())))
    positions = ids.rank("dense").to_numpy(int) - 1
    return Axis(kind, [f"number {n + 1}" for n in range(counts.max())]), positions[:, None]


def paths(
    table: Table, members: Axis, values: Array, hospitals: Axis, count: int | None, seed: int
) -> tuple[Array, str]:
    """Turn member x hospital x day into scenario x hospital x day, and say how that was done."""
    stream = np.random.default_rng(check_count("seed", seed, 0))
    given = len(values)
    count = None if count is None else check_count("scenarios", count)
    joined = f"with a correlation of {CORRELATION:g} between places (seed {seed})"
    if members.name == "quantile":
        check_memory(count := count or DEFAULT_COUNT, 100 * values[0].size)
        falls = np.argwhere(np.diff(values, axis=0) < 0)
        if len(falls):
            i = falls[0, 1]
            notice(f"{table.source}: sorted quantiles that fall, as for {quoted(hospitals.labels[i])}.")
        scores = _normal_scores(stream, count, hospitals)
        drawn = _from_quantiles(np.array(members.labels, float), np.sort(values, axis=0), scores)
        return drawn, f"drawn, at one rank over all periods and {joined}, from the quantiles"

    how = "from the samples"
    if len(pd.unique(member_ids(table, "sample"))) > given:
        # The file does not say which samples belong together. Paired at random, their errors would cancel.
        ranks = _normal_scores(stream, given, hospitals).argsort(axis=0).argsort(axis=0)
        order = np.take_along_axis(values.sum(axis=2).argsort(axis=0, kind="stable"), ranks, axis=0)
        values = np.take_along_axis(values, order[..., None], axis=0)
        how = f"paired by rank, {joined}, {how}"
    if count is None or count == given:
        return values, how
    if count > given:
        raise InputError(f"{table.source} has {given:,} samples of each place. Ask for at most that many.")
    return values[np.sort(stream.permutation(given)[:count])], f"picked (seed {seed}) among {given:,} {how}"


def _normal_scores(stream: np.random.Generator, count: int, hospitals: Axis) -> Array:
    """Standard normal numbers as scenario x hospital, with CORRELATION between any two hospitals."""
    normal = stream.standard_normal((count, 1 + len(hospitals.labels)))
    own = normal[:, 1:][:, np.argsort(np.argsort(hospitals.labels))]  # by label, whatever the row order
    return np.sqrt(CORRELATION) * normal[:, :1] + np.sqrt(1 - CORRELATION) * own


def _from_quantiles(levels: Array, quantiles: Array, scores: Array) -> Array:
    """Interpolate level x hospital x day at each score's rank. The outermost quantiles bound the result."""
    from scipy.special import ndtr

    ranks = ndtr(scores)
    drawn = np.empty((len(scores), *quantiles.shape[1:]))
    for i, t in np.ndindex(quantiles.shape[1:]):
        drawn[:, i, t] = np.interp(ranks[:, i], levels, quantiles[:, i, t])
    return drawn


def _texts(table: Table, *names: str) -> Array:
    """The column that has one of these names, normalised for comparison. It is blank if there is none."""
    column = next((at for name in names if (at := table.column(name)) is not None), None)
    return np.full(len(table.cells), "", object) if column is None else column_keys(table, column)
