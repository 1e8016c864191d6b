import csv
from pathlib import Path

import pytest

from epistock.benchmarks import machine


@pytest.fixture(autouse=True)
def on_the_processor_of_the_stored_benchmark(monkeypatch):
    """A benchmark refuses to go on with another processor, since the times could not be compared."""
    with (Path(__file__).parent / "stored" / "benchmark" / "runs.csv").open(encoding="utf-8-sig") as file:
        cpu = next(csv.DictReader(file))["cpu"]
    monkeypatch.setattr(machine, "_cpu", lambda: cpu)
