"""today.html: one page for the morning meeting."""

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes

from epistock.daily.instructions import Instructions
from epistock.figures import canvas
from epistock.figures.medical import BLUES
from epistock.model.arrays import Array
from epistock.report.page import panel, render
from epistock.studies.wording import amount

_MOST_PANELS = 24
_MOST_PAST_DAYS = 42
_LEAST_DAYS_AHEAD = 28
"""A figure goes this far, or to the longest lead time. The far end of a forecast would dwarf the days so far."""


def page_of(instructions: Instructions) -> str:
    """The page, which needs no other file."""
    case = instructions.case
    on_order = instructions.on_order.rename(columns={"units": "amount"})
    with canvas.for_browser():
        drawings = _forecast_panels(instructions)
    return render(
        "today.html",
        today=instructions,
        horizon=instructions._horizon * case.period_days,
        order_form=instructions._order_form() if len(instructions.orders) else None,
        moves={heading: instructions._by_supply(table) for heading, table in instructions._moves.items()},
        cover=instructions._days_by_hospital(),
        totals=instructions._totals(),
        stock=instructions.stock.map(amount).set_axis(case.supplies_with_units, axis=1).rename_axis(None),
        on_order=on_order.set_index(["arrives", "hospital", "supply"]).map(amount),
        patients=instructions._patients_ahead(),
        drawings=drawings,
        undrawn=max(len(case.hospitals) - _MOST_PANELS, 0),
        band_colour=BLUES[1],
    )


def _forecast_panels(instructions: Instructions) -> list[Markup]:
    """All hospitals together, and then those with the most patients today."""
    case = instructions.case
    paths = instructions._paths
    today = -instructions._season.first
    ahead = max(int(_LEAST_DAYS_AHEAD / case.period_days), int(case.lead_periods.max()), 1)
    first = max(today - _MOST_PAST_DAYS, 0)
    shown = slice(first, today + ahead + 1)
    names = canvas.names_of(case)[0]
    largest = np.sort(np.argsort(-paths.patients[0, :, today], kind="stable")[:_MOST_PANELS])
    series = [(names[i], paths.patients[:, i, shown]) for i in largest]
    if len(names) > 1:
        series.insert(0, ("All hospitals", paths.patients.sum(axis=1)[:, shown]))
    days = canvas.shown(paths.labels[2][shown], "day")
    return [
        panel(
            f"Patients so far and their forecast: {name}",
            _draw,
            name,
            patients,
            paths.probability,
            days,
            today - first,
        )
        for name, patients in series
    ]


def _draw(ax: Axes, name: str, patients: Array, probability: Array, days: list[str], today: int) -> None:
    """`patients` is scenario x day, and all scenarios agree up to `today`."""
    time = np.arange(len(days))
    later = patients[:, today:]
    ax.fill_between(time[today:], later.min(axis=0), later.max(axis=0), color=BLUES[1], linewidth=0)
    ax.plot(time[today:], probability @ later, color=canvas.COLOURS[0], linestyle="--", linewidth=1.4)
    ax.plot(
        time[: today + 1], patients[0, : today + 1], color="black", marker="o", markersize=2.5, linewidth=1.2
    )
    ax.axvline(today, color=canvas.COLOURS[7], linewidth=0.7)
    ax.set_ylim(0, 1.05 * patients.max() or 1)
    canvas.category_axis(ax, days)
    canvas.amount_axis(ax)
    canvas.label(ax, name, y="patients")
