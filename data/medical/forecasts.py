"""Scenarios from a forecast hub's file, which holds samples or quantiles for each place and week."""

import numpy as np
import pandas as pd

from epistock.data.tabular.days import day_numbers
from epistock.data.tabular.faults import listed, notice, quoted
from epistock.data.tabular.labels import cell_text, label_key
from epistock.data.tabular.layouts import Axis
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.tables import Table
from epistock.model.arrays import Array
from epistock.model.errors import InputError, check_count
from epistock.model.medical.scenarios import check_memory

CORRELATION = 0.6
"""Of a scenario's normal scores in two places. It is that of the default wave: 0.5² / (0.5² + 0.4²)."""

DEFAULT_COUNT = 100
"""How many scenarios are drawn from quantiles."""


def is_forecast(table: Table) -> bool:
    """Whether a table has a forecast hub's columns."""
    return None not in (table.column("output_type"), table.column("output_type_id"))


def chosen_rows(table: Table) -> tuple[Table, str]:
    """Keep the latest forecast's samples, or else its quantiles. Return the rows, and which of the two they are."""

    def keep(rows: Array, others: str) -> Table:
        if not rows.all():
            notice(f"{table.source}: left out {np.sum(~rows):,} rows {others}.")
        return table.with_rows(rows)

    kinds = _texts(table, "output_type")
    kind = next((each for each in ("sample", "quantile") if each in kinds), None)
    if kind is None:
        raise table.error("the forecast has no output_type 'sample' or 'quantile'. Give one that has.")
    table = keep(kinds == kind, f"that are not {kind}s")
    made = _texts(table, "reference_date", "origin_date", "forecast_date")
    if len(dates := pd.unique(made)) > 1:
        try:
            latest = dates[np.argmax(day_numbers(dates.tolist(), table.options.date_order))]
        except InputError as error:
            raise InputError(f"{table.source}, the dates of the forecasts: {error}") from None
        table = keep(made == latest, f"forecast before {latest}")
    for name in ("target", "model_id", "scenario_id", "age_group"):
        texts = _texts(table, name)
        if len(several := pd.unique(texts)) > 1:
            fault = f"the file mixes the {name}s {listed(several.tolist())}. Keep the rows of one."
            raise table.error(fault, int(np.argmax(texts == several[1])))
    if (states := _texts(table, "location") != "us").any():
        table = keep(states, "for 'US', which is the sum of the states")
    return table, kind


def members(table: Table, kind: str, hospital_at: Array) -> tuple[Axis, Array]:
    """Return the axis of quantile levels or of samples, and each row's position on it."""
    if kind == "quantile":
        numbers = read_numbers(table, table.column("output_type_id"), is_probability=True)
        levels, positions = np.unique(numbers, return_inverse=True)
        return Axis(kind, list(map(repr, levels.tolist()))), positions[:, None]
    # Places may have ids of their own, so a sample is known by its rank among those of its place.
    ids = pd.Series(pd.factorize(_texts(table, "output_type_id"), sort=True)[0]).groupby(hospital_at)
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
    stream, given = np.random.default_rng(check_count("seed", seed, 0)), len(values)
    count = None if count is None else check_count("scenarios", count)
    joined = f"with a correlation of {CORRELATION:g} between places (seed {seed})"
    if members.name == "quantile":
        check_memory(count := count or DEFAULT_COUNT, 100 * values[0].size)
        for _, i, _ in np.argwhere(np.diff(values, axis=0) < 0)[:1]:
            notice(f"{table.source}: sorted quantiles that fall, as for {quoted(hospitals.labels[i])}.")
        scores = _normal_scores(stream, count, hospitals)
        drawn = _from_quantiles(np.array(members.labels, float), np.sort(values, axis=0), scores)
        return drawn, f"drawn, at one rank over all periods and {joined}, from the quantiles"

    how = "from the samples"
    if len(pd.unique(_texts(table, "output_type_id"))) > given:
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

    ranks, drawn = ndtr(scores), np.empty((len(scores), *quantiles.shape[1:]))
    for i, t in np.ndindex(quantiles.shape[1:]):
        drawn[:, i, t] = np.interp(ranks[:, i], levels, quantiles[:, i, t])
    return drawn


def _texts(table: Table, *names: str) -> Array:
    """The column that has one of these names, normalised for comparison. It is blank if there is none."""
    column = next((at for name in names if (at := table.column(name)) is not None), None)
    if column is None:
        return np.full(len(table.cells), "", object)
    codes, distinct = pd.factorize(table.cells[:, column])
    return np.array([label_key(cell_text(cell)) for cell in distinct], object)[codes]
