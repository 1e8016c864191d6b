"""What tests share: reference optima, small cases and a way to call the command line."""

import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import epistock

ROOT = Path(__file__).resolve().parent.parent
SCENARIOS_20 = ROOT / "tests" / "scenarios-20.csv"
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
needs_mpi = pytest.mark.skipif(not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="MPI is missing")

# name: (case, changes to it, arguments of solve, optimum in CNY on scenarios-20.csv).
# The linear optima come from a separate LP implementation. The nonlinear ones are bracketed to 1e-8 by tangent cuts.
LINEAR = {
    "wuhan": ("wuhan", {}, {}, 3_666_087_946.6),
    "case2": ("wuhan-case2", {}, {}, 3_666_089_395.6),
    "case3": ("wuhan-case3", {}, {}, 3_667_413_155.1),
    "ample": ("wuhan-ample", {}, {}, 591_682_913.6),
    "no-storage": ("wuhan", {"storage_limit": 0}, {}, 3_794_020_462.3),
    "piecewise": ("wuhan", {}, {"penalty": "piecewise:1,2,4:0.1,0.3"}, 4_595_952_424.1),
    "backlog": ("wuhan-backlog", {}, {}, 1_314_798_586.6),
    "backlog-10000": ("wuhan-backlog", {"purchase_limits": {"drugs": 10_000}}, {}, 8_969_810_314.9),
}
NONLINEAR = {
    "quadratic": ("wuhan", {}, {"penalty": "quadratic"}, 771_380_945_000),
    "smoothing-20": ("wuhan", {}, {"smoothing": 20}, 4_085_523_562),
    "smoothing-0.625": ("wuhan", {}, {"smoothing": 0.625}, 3_671_256_447),
}
REFERENCES = LINEAR | NONLINEAR


def reference(name):
    """A reference problem and its optimum."""
    case, changes, arguments, optimum = REFERENCES[name]
    return epistock.problem(
        epistock.load(case).replace(**changes), scenarios=SCENARIOS_20, **arguments
    ), optimum


def solve(case, **arguments):
    """`epistock.solve`, by default silent, without the fair deliveries, and on one thread, which suits tiny cases."""
    return epistock.solve(case, **{"fair": False, "progress": False, "workers": 1, **arguments})


def assert_certified(result, optimum, gap=1e-6):
    """The result is optimal, is within `gap` of a known optimum, and its bounds enclose it."""
    assert result.status == "optimal"
    assert result.gap <= gap
    assert result.objective == pytest.approx(optimum, rel=gap * 1.01, abs=gap)
    slack = 1e-8 * max(1, abs(optimum))
    assert result.lower_bound - slack <= optimum <= result.upper_bound + slack


def solvers_for(*features):
    """The names of the backends that declare these features."""
    return [name for name, backend in epistock.backends().items() if set(features) <= backend.handles]


def small_case(hospitals=1, days=1, **changes):
    """One consumable that costs 2 to store, 5 to buy and 20 to lack, for 10 patients a day. Nothing is limited
    but donations, of which there are none."""
    data = {
        "hospitals": [f"H{i + 1}" for i in range(hospitals)],
        "supplies": ["masks"],
        "days": [f"D{t + 1}" for t in range(days)],
        "kinds": ["consumable"],
        "distance_km": 0,
        "demand_per_patient": 1,
        "transport_per_km": 0,
        "storage_limit": np.inf,
        "reserve_prices": 2,
        "penalties": 20,
        "capacities": np.inf,
        "patients": 10,
        "prices": 5,
        "purchase_limits": np.inf,
        "donation_limits": 0,
    }
    return epistock.Instance(**{**data, **changes})


def with_warehouse(**changes):
    """`small_case` with no room at the hospital. W opens for 3, stocks at 1 and ships at 0.5."""
    data = {"capacities": 0, "transport_per_km": 0.5, "volume": 2, "warehouses": ["W"], "opening_costs": 3}
    data |= {"warehouse_capacities": np.inf, "warehouse_prices": 1, "warehouse_distances": 1}
    return small_case(**data | changes)


def random_problem(seed, penalty=None, **arguments):
    """A small seeded problem. Many are degenerate (ties, zeros, no limits) or badly scaled."""
    rng = np.random.default_rng(seed)
    hospitals, supplies, days, count = (int(n) for n in rng.integers(1, [6, 4, 7, 7]))
    has_ties, has_zeros = rng.random(2) < 0.4
    money, units = 10.0 ** (rng.integers(-3, 5, (2, supplies)) * (rng.random() < 0.5))

    def draw(low, high, *shape, none=0.0):
        values = rng.choice([low, high], shape) if has_ties else rng.uniform(low, high, shape)
        values = np.where(has_zeros & (rng.random(shape) < 0.2), 0, values)
        return np.where(rng.random(shape) < none, rng.choice([np.inf, 1e12]), values)

    case = small_case(
        hospitals,
        days,
        supplies=[f"S{j + 1}" for j in range(supplies)],
        kinds=rng.choice(["consumable", "reusable", "backlog"], supplies).tolist(),
        distance_km=draw(1, 2, hospitals),
        demand_per_patient=units * draw(1, 2, supplies),
        transport_per_km=money * draw(0.5, 1, supplies),
        storage_limit=units * draw(10, 200, supplies, none=0.3),
        reserve_prices=money * draw(2, 6, hospitals, supplies),
        penalties=money * draw(6, 300, hospitals, supplies),
        capacities=units * draw(10, 100, hospitals, supplies, none=0.3),
        purchase_limits=units[:, None] * draw(10, 100, supplies, days, none=0.2),
        donation_limits=units[:, None] * draw(1, 10, supplies, days, none=0.02),
        penalty_weights=draw(0.5, 1, supplies, days),
    )
    chance = draw(1, 3, count) + (np.arange(count) == 0)
    prices = money[:, None] * draw(4, 10, count, supplies, days)
    scenarios = epistock.Scenarios.of(
        case, draw(10, 30, count, hospitals, days), chance / chance.sum(), prices
    )
    penalty = penalty or str(rng.choice(["linear", "linear", "piecewise:1,2,4:0.1,0.3"]))
    return epistock.problem(case, scenarios=scenarios, penalty=penalty, **arguments)


def run_command(*arguments, **keywords):
    """The command line in a process of its own."""
    command = [sys.executable, "-m", "epistock", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, timeout=300, **keywords)
