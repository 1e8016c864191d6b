"""From the three files to a problem: list or draw the scenarios, and write their numbers over the core's."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

from epistock.data.smps import core, periods, stochastics
from epistock.data.smps.files import find_triple
from epistock.data.smps.lines import has_spaced_names, read_sections
from epistock.data.smps.stochastics import Element, Factor
from epistock.data.tabular.options import ReadOptions
from epistock.model.arrays import Array
from epistock.model.errors import InputError, check_count
from epistock.model.two_stage.drawing import Draw, even_points
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.problem import MatrixProblem

MOST_LISTED = 100_000
"""With more combinations of outcomes than this, the scenarios must be drawn."""

_MOST_NUMBERS = 500_000_000
"""The limit on the number of scenarios times the size of the core, for the sake of memory."""


class SampledProblem(MatrixProblem):
    """A sample of the distribution that SMPS files state."""

    def __init__(
        self, name: str, sample: Callable[[Draw], MatrixForm], draw: Draw, recipe: dict[str, Any] | None
    ) -> None:
        super().__init__(name, sample(draw), _numbered(draw.count), recipe)
        self._sample = sample
        self._draw = draw

    @property
    def draw(self) -> Draw:
        return self._draw

    def redrawn(self, draw: Draw) -> "SampledProblem":
        arguments: dict[str, Any] = {"scenarios": draw.count, "seed": draw.seed}
        if draw.is_stratified:
            arguments["sampling"] = draw.sampling
        recipe = {**self.recipe, "arguments": arguments}
        return SampledProblem(self.name, self._sample, draw, recipe).with_risk(self.risk)


def read_smps(
    path: Path,
    scenarios: Any = None,
    seed: int | None = None,
    options: ReadOptions | None = None,
    recipe: dict[str, Any] | None = None,
    sampling: str | None = None,
) -> MatrixProblem:
    """The problem with all its scenarios, or with `scenarios` draws of equal probability."""
    draw = None
    if scenarios is not None:
        draw = Draw(check_count("For SMPS files, scenarios", scenarios), seed or 0, sampling or "random")
    elif seed is not None or sampling is not None:
        raise InputError(
            f"{'sampling' if seed is None else 'seed'} has no meaning unless scenarios are drawn. "
            "Give --scenarios N too, or leave it out."
        )
    files = find_triple(path)
    encoding = options.encoding if options else None
    try:
        model, stages, factors = _parse(files, encoding, fixed=False)
    except InputError as error:
        if not has_spaced_names(files, encoding):
            raise
        try:
            model, stages, factors = _parse(files, encoding, fixed=True)
        except InputError:
            raise error from None
    if draw:
        return SampledProblem(files[0].stem, partial(_sample, path, model, stages, factors), draw, recipe)
    count = _count_listed(factors, min(MOST_LISTED, _most_scenarios(model)), files[2])
    outcomes, probability = _list(factors, count)
    names = list(factors[0].names) if len(factors) == 1 and factors[0].names else _numbered(count)
    form = _form(model, stages, dict(zip(factors, outcomes, strict=True)), probability)
    return MatrixProblem(files[0].stem, form, names, recipe)


def _most_scenarios(model: core.Core) -> int:
    return _MOST_NUMBERS // (len(model.columns) + len(model.rows) + len(model.entries))


def _numbered(count: int) -> list[str]:
    return [str(k + 1) for k in range(count)]


def _sample(
    path: Path, model: core.Core, stages: periods.TimeFile, factors: list[Factor], draw: Draw
) -> MatrixForm:
    if draw.count > (most := _most_scenarios(model)):
        raise InputError(
            f"{draw.count:,} scenarios of {path} would not fit in memory. Draw {most:,} or fewer."
        )
    drawn = _draw_evenly(factors, draw) if draw.is_stratified else _draw(factors, draw.count, draw.seed)
    return _form(model, stages, dict(zip(factors, drawn, strict=True)), np.full(draw.count, 1 / draw.count))


def _parse(
    files: list[Path], encoding: str | None, fixed: bool
) -> tuple[core.Core, periods.TimeFile, list[Factor]]:
    model = core.Core(read_sections(files[0], core.SECTIONS, encoding, fixed))
    declared = [*model.kinds, *model.columns, *model.set_names.values()]
    stages = periods.read_periods(read_sections(files[1], periods.SECTIONS, encoding, fixed, declared), model)
    for (row, column), value in model.entries.items():
        is_early = row in model.rows and stages.first_rows[model.rows[row]]
        if value and is_early and not stages.first_columns[model.columns[column]]:
            raise stages.line.error(
                f"the row '{row}' is in the first period, yet holds the column '{column}' of the second. "
                "Check where the second period starts."
            )
    sections = read_sections(files[2], stochastics.SECTIONS, encoding, fixed, declared)
    return model, stages, stochastics.Stochastics(sections, model, stages.names).factors


def _count_listed(factors: list[Factor], most: int, file: Path) -> int:
    advice = "Draw a sample with --scenarios N."
    if factor := next((factor for factor in factors if factor.law != "DISCRETE"), None):
        raise factor.line.error(f"{factor.title} is continuous, so its outcomes cannot be listed. {advice}")
    count = math.prod(len(factor.outcomes) for factor in factors)
    if count > most:
        shown = f"{count:,}" if count < 1e12 else f"about 1e{math.log10(count):.0f}"
        raise InputError(f"{file}: there are {shown} scenarios, and at most {most:,} are listed. {advice}")
    return count


def _list(factors: list[Factor], count: int) -> tuple[list[Array], Array]:
    """Which outcome each factor has in every combination, and the combinations' probabilities."""
    draws = []
    probability = np.ones(count)
    stride = count
    for factor in factors:
        stride //= len(factor.outcomes)
        draws.append(np.arange(count) // stride % len(factor.outcomes))
        probability *= factor.probability[draws[-1]]
    return draws, probability


def _draw(factors: list[Factor], count: int, seed: int) -> list[Array]:
    """Draw outcomes or standard variates. Each factor has its own stream, so a larger sample extends a smaller one."""
    draws: list[Array] = []
    for factor, rng in zip(factors, np.random.default_rng(seed).spawn(len(factors)), strict=True):
        if factor.law == "DISCRETE":
            draws.append(rng.choice(len(factor.outcomes), count, p=factor.probability))
        else:
            draws.append(rng.random(count) if factor.law == "UNIFORM" else rng.standard_normal(count))
    return draws


def _draw_evenly(factors: list[Factor], draw: Draw) -> list[Array]:
    """Outcomes or standard variates at evenly spread quantiles of each factor."""
    draws: list[Array] = []
    for factor, levels in zip(factors, even_points(draw.stream(), draw.count, len(factors)).T, strict=True):
        if factor.law == "DISCRETE":
            draws.append(np.searchsorted(np.cumsum(factor.probability)[:-1], levels, side="right"))
        else:
            draws.append(levels if factor.law == "UNIFORM" else ndtri(levels))
    return draws


def _realise(factor: Factor, element: Element, draw: Array, base: float) -> Array:
    """The element's value in each scenario. `base` is the core's."""
    neutral = {"REPLACE": base, "ADD": 0.0, "MULTIPLY": 1.0}[factor.operation]
    if factor.operation != "REPLACE" and math.isinf(base):
        raise factor.line.error(f"{factor.operation} needs a finite number in the core file. Use REPLACE.")
    listed = np.array([outcome.get(element, neutral) for outcome in factor.outcomes])
    if factor.law == "DISCRETE":
        values = listed[draw]
    else:
        scale = listed[1] - listed[0] if factor.law == "UNIFORM" else math.sqrt(listed[1])
        values = listed[0] + draw * scale
    if factor.operation == "REPLACE":
        return values
    return base + values if factor.operation == "ADD" else base * values


def _form(
    model: core.Core, stages: periods.TimeFile, draws: dict[Factor, Array], probability: Array
) -> MatrixForm:
    count = len(probability)
    random = {
        element: f for f in draws for outcome in f.outcomes for element in outcome if element.kind != "unused"
    }
    # A random entry may be zero, and so absent, in the core.
    nonzero = [place for place, value in model.entries.items() if value and place[0] in model.rows]
    places = dict.fromkeys([*nonzero, *((e.row, e.column) for e in random if e.kind == "entry")])
    entries = {place: n for n, place in enumerate(places)}

    def position(element: Element) -> int:
        if element.kind == "entry":
            return entries[element.row, element.column]
        return (
            model.rows[element.row] if element.kind in model.values else model.columns.get(element.column, 0)
        )

    base = {
        "cost": [model.entries.get((model.objective, column), 0.0) for column in model.columns],
        "lower": [model.bounds["lower"].get(column, 0.0) for column in model.columns],
        "upper": [model.bounds["upper"].get(column, math.inf) for column in model.columns],
        "constant": [model.values["RHS"].get(model.objective, 0.0)],  # MPS stores it negated
        "entry": [model.entries.get(place, 0.0) for place in entries],
        "RHS": [model.values["RHS"].get(row, 0.0) for row in model.rows],
        "RANGES": [model.values["RANGES"].get(row, math.nan) for row in model.rows],
    }
    tables = {kind: np.array(values, float)[None] for kind, values in base.items()}
    for element, factor in random.items():
        kind = element.kind
        at = position(element)
        given = tables[kind][0, at]
        if len(tables[kind]) < count:
            tables[kind] = np.repeat(tables[kind], count, axis=0)
        tables[kind][:, at] = _realise(factor, element, draws[factor], given)

    order = np.argsort(~stages.first_columns, kind="stable")
    rows, columns = np.array([(model.rows[r], model.columns[c]) for r, c in entries], int).reshape(-1, 2).T
    row_lower, row_upper = _sides(
        np.array([model.kinds[row] for row in model.rows], str), tables["RHS"], tables["RANGES"]
    )
    sign = -1 if model.maximise else 1
    arrays = {name: tables[name][:, order] for name in ("lower", "upper")}
    arrays |= {"cost": sign * tables["cost"][:, order], "entry_values": tables["entry"]}
    arrays |= {"row_lower": row_lower, "row_upper": row_upper}
    return MatrixForm(
        plan_size=int(stages.first_columns.sum()),
        probability=probability,
        constant=np.broadcast_to(-sign * tables["constant"][:, 0], count),
        integer=np.array([column in model.integer for column in model.columns])[order],
        entry_rows=rows,
        entry_columns=np.argsort(order)[columns],
        column_names=np.array(list(model.columns), object)[order],
        row_names=np.array(list(model.rows), object),
        maximise=model.maximise,
        **{name: np.broadcast_to(values, (count, values.shape[1])) for name, values in arrays.items()},  # type: ignore[arg-type]
    )


def _sides(kinds: Array, rhs: Array, ranges: Array) -> tuple[Array, Array]:
    """The rows' lower and upper sides. A range closes an inequality's open side, and widens an equation by its sign."""
    has_range = ~np.isnan(ranges)
    width = np.where(has_range, np.abs(ranges), np.where(kinds == "E", 0, np.inf))
    opens_down = (kinds == "L") | ((kinds == "E") & (ranges < 0))
    step = np.where(opens_down, -width, width)
    with np.errstate(invalid="ignore"):
        far = np.where(np.isinf(step), step, rhs + step)
    return np.where(opens_down, far, rhs), np.where(opens_down, rhs, far)
