import math

import pytest

from epistock.benchmarks import plots, tables
from epistock.benchmarks.store import Store
from epistock.benchmarks.summary import summarise

HONEST = {
    **{"problem": "p", "axis": "scenarios", "size": 5, "solver": "honest", "repeat": 1, "status": "optimal"},
    **{"objective": 100, "bound": 100, "evaluated": 100, "evaluated_bound": 100, "sense": "min", "gap": 0},
    **{"seconds": 2, "time_limit": 60, "ranks": 1, "workers": 1, "gap_asked": 1e-6},
}


@pytest.fixture
def stored(tmp_path):
    """A store with these changes to an honest run, read back from its files."""

    def make(*changes, published=()):
        store = Store.open(tmp_path)
        store.about = {"title": "Trial", "problems": [], "solvers": [], "published": published}
        for change in changes:
            store.add({**HONEST, **change})
        return Store.open(tmp_path)

    return make


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("numbers", "other", "verdict"),
    [
        ((100, 100 + 1e-6, 100), {}, "optimal"),
        ((90, 90, 110), {}, "wrong"),  # cheaper than its plan can be
        ((110, 110, 110), {}, "wrong"),  # a bound above the other run's plan
        ((120, 90, 110), {"status": "residual_test"}, "residual_test"),
        ((100, 100, 100), {"seconds": 61}, "time_limit"),
        ((100, 100, math.nan), {"evaluation": "infeasible"}, "wrong"),
        ((100, 100, math.nan), {"evaluation": "failed"}, "unchecked"),
        ((math.nan,) * 3, {"status": "infeasible"}, "wrong"),
    ],
)
def test_verdicts(stored, sign, numbers, other, verdict):
    def claim(objective, bound, evaluated):
        values = {
            "objective": objective,
            "bound": bound,
            "evaluated": evaluated,
            "evaluated_bound": evaluated,
        }
        return {"sense": "min" if sign > 0 else "max", **{name: sign * x for name, x in values.items()}}

    store = stored({"solver": "other", **claim(*numbers), **other}, claim(100, 100, 100))
    assert list(store.runs["verdict"]) == [verdict, "optimal"]


def test_a_plan_for_other_data_refutes_nothing(stored):
    cheap = dict.fromkeys(["objective", "bound", "evaluated", "evaluated_bound"], 50)
    assert set(stored({}, {"size": 6, **cheap}).runs["verdict"]) == {"optimal"}


def test_cells_give_median_and_range_and_hide_no_failure(stored):
    paper = {"label": "Paper", "problem": "p", "source": "A book.", "seconds": {"5": 1234.5}}
    store = stored(
        *({"seconds": seconds, "repeat": n} for n, seconds in enumerate([1, 9, 2], 1)),
        {"solver": "flaky"},
        {"solver": "flaky", "repeat": 2, "status": "crashed"},
        {"solver": "loose", "status": "residual_test", "gap": 0.003, "seconds": 45.67},
        published=[paper],
    )
    text = tables.markdown(store, summarise(store))
    expected = "2.00 (1.00-9.00)", "crashed (in 1 of 2 runs)", "residual test at 45.7, gap 3.0e-03", "1,234.5"
    assert all(part in text for part in (*expected, "Paper (other hardware)"))


def test_plots_survive_panels_with_nothing_to_show(stored):
    store = stored(
        {"status": "crashed"},
        {"size": 6, "status": "skipped", "seconds": math.nan},
        {"problem": "q", "solver": "b", "status": "crashed"},
    )
    for draw in (plots.time_against_size, plots.gap_against_time, plots.profile):
        figure = draw(store, summarise(store))
        figure.draw_without_rendering()
        assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)


def test_labels_stay_text(stored):
    store = stored({"solver": "a|b <i> $x_1$ & 5%"}, {"solver": "NA"})
    summary = summarise(store)
    assert set(summary["solver"]) == {"a|b <i> $x_1$ & 5%", "NA"}
    assert r"a\|b \<i\> \$x\_1\$ \& 5%" in tables.markdown(store, summary)
    assert r"a\textbar{}b \textless{}i\textgreater{} \$x\_1\$ \& 5\%" in tables.latex(store, summary)


def test_profile_counts_a_miss_as_unsolved_and_waits_for_missing_runs(stored):
    store = stored(
        {},
        {"solver": "b", "seconds": 6},
        {"size": 6},
        {"size": 6, "solver": "b", "seconds": 1, "status": "residual_test"},
        {"size": 7},
    )
    ratios = plots.performance_ratios(summarise(store))
    assert ratios.to_dict("list") == {"b": [3, math.inf], "honest": [1, 1]}
