import re
from pathlib import Path

import pytest

import epistock

DOCS = Path(__file__).parents[2] / "docs"
CASE = DOCS / "course" / "two-hospitals"
SETTINGS = {"scenarios": CASE / "scenarios.csv", "smoothing": 1}
COMMON = {"iteration", "seconds", "objective", "lower_bound", "gap"}


def documented():
    """Each backend's columns and keys, as the page's table has them."""
    page = (DOCS / "watching.md").read_text(encoding="utf-8")
    lines = page.split("| Backend |")[1].split("\n\n")[0].splitlines()[2:]
    rows = [[re.findall(r"`(\w+)`", cell) for cell in line.split("|")[1:-1]] for line in lines]
    return {name: (set(columns), set(keys)) for [name], _, columns, keys in rows}


def test_the_page_has_every_backend():
    built_in = {
        name
        for name, backend in epistock.backends().items()
        if backend.run.__module__.startswith("epistock.")
    }
    assert set(documented()) == built_in


@pytest.mark.parametrize("name", documented())
def test_a_backend_shows_what_the_page_says(name):
    if not epistock.backends()[name].is_installed:
        pytest.skip(f"{name} is not installed")
    columns, keys = documented()[name]
    seen = []
    result = epistock.solve(
        CASE,
        solver=name,
        gap=1e-2,
        fair=False,
        watch=lambda row, step: seen.append(set(step.state)),
        **SETTINGS,
    )
    assert set(result.history) == COMMON | columns
    assert seen == [keys] * len(result.history)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"purchase_limits": 0, "donation_limits": 5},
        {"storage_limit": 0},
        {"capacities": {"South": {"kits": 0}}},
    ],
)
def test_the_last_iterate_of_phm_solves_the_svi_where_a_limit_is_zero(changes):
    problem, iterates = epistock.problem(epistock.load(CASE).replace(**changes), **SETTINGS), []
    epistock.solve(
        problem,
        solver="phm",
        gap=1e-9,
        fair=False,
        watch=lambda _, step: iterates.append(step.state["iterate"]),
    )
    assert epistock.SVI(problem).residual(iterates[-1]) < 1e-3
