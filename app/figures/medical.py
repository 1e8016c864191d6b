"""Figures of a medical case and its results."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from epistock.figures import canvas, hospitals
from epistock.figures.canvas import COLOURS
from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.problem import Problem
from epistock.solvers.result import Result
from epistock.studies.daily import Daily, daily, ratio
from epistock.studies.runner import medical_problem
from epistock.studies.wording import percent, period

_SOURCES = {
    "purchased": ("purchased", COLOURS[4]),
    "donated": ("donated", COLOURS[1]),
    "from_stock": ("from stock", "#B9DFC9"),
    "from_warehouse": ("from a warehouse", "#B98BAE"),
}
"""The label and colour of each part of a day's bar. All are light enough for the black line of demand to show."""
_MORE_COLOURS = "#F0E442", "#C8C8C8", "#D9B38C"
SHORT: dict[str, Any] = {"facecolor": "white", "edgecolor": COLOURS[3], "hatch": "//////"}

BANDS = {"all scenarios": (0, 1), "middle 90%": (0.05, 0.95), "middle 50%": (0.25, 0.75)}
"""The quantiles between which a fan chart shades, day by day."""
BLUES = ("#DDEBF5", "#A9CFE8", COLOURS[4])
ORANGES = ("#FBE3CF", "#F4B583", "#E8833A")


def patients(case: Instance | Result, scenario: object = None) -> Figure:
    """Each hospital's patients by day: a case's nominal ones, or a result's, expected or in one `scenario`."""
    if isinstance(case, Result):
        amounts = daily(case, scenario)
        case = amounts.case
        counts = amounts.patients
        title = f"Patients, {_when(scenario)}"
    elif isinstance(case, Instance) and scenario is None:
        counts = case.patients
        title = "Patients, nominal"
    else:
        raise InputError("patients takes a loaded medical case, or a result and perhaps a scenario.")
    names, _, days = canvas.names_of(case)
    return hospitals.lines_or_heat(title, {"": counts}, names, days, period(case), "patients")


def scenarios(posed: Result | Problem) -> Figure:
    """A fan chart of the patients in all hospitals, for the scenarios of a result or a problem."""
    problem = posed.problem if isinstance(posed, Result) else posed
    if not isinstance(problem, MedicalProblem):
        raise InputError(
            "scenarios takes the result of a medical case, or what `epistock.problem` gives for one."
        )
    count = len(problem.instance.nominal)
    figure, axes = canvas.panels(count, "Patients in all hospitals, over the scenarios", (4.4, 3.0), 3)
    for c, ax in enumerate(axes):
        handles = draw_patients(ax, problem, c)
    canvas.legend(figure, handles, [*BANDS, "median", "nominal"], 5)
    return canvas.finished(figure)


def draw_patients(ax: Axes, problem: MedicalProblem, kind: int) -> list[Artist]:
    """The panel of `scenarios` for one class of patients. Returns the handles for a legend."""
    case = problem.instance
    totals = problem.scenarios.by_class(case)[:, kind].sum(axis=1)
    nominal = case.nominal[kind].sum(axis=0)
    handles = _draw_bands(ax, totals, problem.probability, canvas.shown(case.days, "day"), BLUES)
    time = np.asarray(ax.lines[0].get_xdata())
    handles += ax.plot(time, np.resize(nominal, len(time)), "k--", linewidth=1.1)
    ax.set_ylim(0, max(ax.get_ylim()[1], 1.06 * nominal.max()))
    canvas.label(ax, (canvas.shown(case.classes, "class") or [""])[kind], period(case), "patients")
    return handles


def draw_lack(ax: Axes, case: Instance, supply: int, shortage: Array, probability: Array) -> None:
    """A fan chart of one supply's `shortage` in all hospitals, which is scenario x day."""
    _draw_bands(ax, shortage, probability, canvas.shown(case.days, "day"), ORANGES)
    canvas.label(ax, canvas.shown(case.supplies_with_units, "supply")[supply], period(case), "units lacking")


def _draw_bands(
    ax: Axes, values: Array, probability: Array, days: list[str], colours: tuple[str, ...]
) -> list[Artist]:
    """The bands and the median of each day's values. Returns the handles for a legend."""
    time = np.arange(len(days)) if len(days) > 1 else np.array([-0.3, 0.3])
    levels = [0.5, *np.ravel(list(BANDS.values()))]
    likely = probability > 0
    quantiles = np.quantile(
        values[likely], levels, axis=0, weights=probability[likely], method="inverted_cdf"
    )
    median, *edges = np.broadcast_to(quantiles, (len(levels), len(time)))
    handles: list[Artist] = [
        ax.fill_between(time, low, high, color=colour, linewidth=0)
        for low, high, colour in zip(edges[::2], edges[1::2], colours, strict=True)
    ]
    handles += ax.plot(time, median, color="black", linewidth=1.4)
    canvas.category_axis(ax, days, 40)
    canvas.amount_axis(ax)
    ax.set_xlim(*time[[0, -1]])
    ax.set_ylim(0, 1.06 * quantiles.max() or 1)
    return handles


def storage(result: Result) -> Figure:
    """The stock to buy for each hospital and open warehouse."""
    case = medical_problem(result, "This figure").instance
    names, supplies, _ = canvas.names_of(case)
    names += canvas.shown(result.open_warehouses, "warehouse")
    plan = result.storage.loc[[*case.hospitals, *result.open_warehouses]].to_numpy().round(3)
    tables = {supply: {"stock": plan[:, j]} for j, supply in enumerate(supplies)}
    title = "Stock to buy" if case.stock_on_hand.any() else "Stock to hold"
    return hospitals.bars(title, tables, names, "units")


def coverage(result: Result, scenario: object = None) -> Figure:
    """By supply and day, over all hospitals: where the demand is met from, and what is short."""
    amounts = daily(result, scenario)
    figure, axes = canvas.panels(len(amounts.case.supplies), f"How demand is met, {_when(scenario)}")
    for j, ax in enumerate(axes):
        handles = draw_coverage(ax, amounts, j)
    canvas.legend(figure, handles, [*layers_of(amounts), "demand"])
    return canvas.finished(figure)


def layers_of(amounts: Daily) -> dict[str, dict[str, Any]]:
    """The style of each part of a day's bar by its label, from the bottom."""
    layers = {}
    spare = cycle(_MORE_COLOURS)
    for source in amounts.arriving:
        heading = source.account.heading
        label, colour = _SOURCES.get(heading) or (heading.replace("_", " "), next(spare))
        layers[label] = {"facecolor": colour}
    return layers | {"short": SHORT}


def draw_coverage(ax: Axes, amounts: Daily, supply: int) -> list[Artist]:
    """One supply's panel of `coverage`. Returns the handles for a legend."""
    case = amounts.case
    styles = layers_of(amounts).values()
    supplies = canvas.shown(case.supplies_with_units, "supply")
    days = canvas.shown(case.days, "day")
    layers = [*amounts.cover(supply), amounts.shortage[:, supply].sum(axis=0)]
    edges = np.arange(len(days) + 1) - 0.5
    bottom = np.zeros(len(days))
    for layer, style in zip(layers, styles, strict=True):
        ax.stairs(bottom + layer, edges, baseline=bottom, fill=True, linewidth=0, **style)
        bottom = bottom + layer
    need = amounts.need[:, supply].sum(axis=0)
    (line,) = ax.plot(need, color="black", linewidth=1.2, marker="o", markersize=2.5 * (len(days) <= 40))
    share = float(ratio(amounts.unmet[:, supply].sum(), amounts.demand[:, supply].sum()))
    title = f"{supplies[supply]}: {percent(share) + ' unmet' if share else 'all met'}"
    canvas.label(ax, title, period(case), case.rules[supply].counted.format(period=period(case)))
    canvas.category_axis(ax, days)
    canvas.amount_axis(ax)
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1.06 * max(bottom.max(), need.max()) or 1))
    return [*(Patch(linewidth=0, **style) for style in styles), line]


def deliveries(result: Result, scenario: object = None) -> Figure:
    """What each hospital receives of each supply by day, from all sources."""
    amounts = daily(result, scenario)
    names, supplies, days = canvas.names_of(amounts.case)
    tables = {supply: amounts.delivered[:, j].round(3) for j, supply in enumerate(supplies)}
    title = f"Deliveries, {_when(scenario)}"
    step = period(amounts.case)
    return hospitals.lines_or_heat(title, tables, names, days, step, f"units a {step}")


def shortages(result: Result, scenario: object = None) -> Figure:
    """The share of its need that each hospital lacks on each day, for the supplies that run short."""
    amounts = daily(result, scenario)
    short = np.flatnonzero(amounts.shortage.any(axis=(0, 2))).tolist()
    title = f"Shortages, {_when(scenario)}"
    if not short:
        title += ": none"
    return draw_shortages(amounts, short or list(range(len(amounts.case.supplies))), title)


def draw_shortages(amounts: Daily, chosen: list[int], title: str = "") -> Figure:
    """The heat maps of some supplies, on the scale of the worst of all."""
    names, supplies, days = canvas.names_of(amounts.case)
    shares = 100 * ratio(amounts.shortage, amounts.need)
    tables = {supplies[j]: shares[:, j] for j in chosen}
    return hospitals.heat(
        title, tables, names, days, period(amounts.case), "% of need short", max(1.0, shares.max())
    )


def _when(scenario: object) -> str:
    return "expected" if scenario is None else f"scenario {canvas.shown([str(scenario)], 'number')[0]}"
