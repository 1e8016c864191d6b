"""Figures of cases, results and sweeps. Each function returns a matplotlib `Figure`, and opens no window."""

from epistock.figures.canvas import save
from epistock.figures.medical import coverage, deliveries, patients, scenarios, shortages, storage
from epistock.figures.runs import convergence, sweep

__all__ = [
    "convergence",
    "coverage",
    "deliveries",
    "patients",
    "save",
    "scenarios",
    "shortages",
    "storage",
    "sweep",
]
