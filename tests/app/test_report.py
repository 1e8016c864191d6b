import re
from html.parser import HTMLParser

import pyomo.environ as pyo
import pytest

import epistock
from epistock.studies import shadow_prices
from support import random_problem, small_case, solve

NAMES = ["<b>St. Mary's</b> $x$", "武汉协和医院", '"><script>alert(1)</script>']


class Page(HTMLParser):
    """A saved report, as its tags and the pieces of text inside and outside its figures."""

    def __init__(self, result, folder):
        super().__init__()
        self.tags, self.texts, self.drawn, self.headings, self.in_svg = [], [], [], [], False
        epistock.save(result, folder)
        self.source = (folder / "report.html").read_text(encoding="utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.in_svg |= tag == "svg"

    def handle_endtag(self, tag):
        self.in_svg &= tag != "svg"

    def handle_data(self, text):
        if text.strip():
            (self.drawn if self.in_svg else self.texts).append(text)
            self.headings += [text] * (self.tags[-1][0] == "h2")


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    case = small_case(3, 2, purchase_limits=21, storage_limit=6, supplies=["<i>masks"], name="<u>town")
    return Page(
        solve(case.replace(hospital_names=NAMES), scenarios="nominal"), tmp_path_factory.mktemp("out")
    )


def test_it_leads_with_stock_cost_and_shortages(page):
    assert page.headings == [
        "What to stock",
        "What it costs",
        "Where shortages remain",
        "Deliveries by day",
        "Fairness",
        "Shadow prices",
        "Convergence",
    ]
    # 6 in stock at 2, 42 bought at 5 and 12 of 60 short at 20. One more in stock would save 18.
    assert {"12 currency units", "462 currency units", "20.0% of <i>masks", "18.00"} <= set(page.texts)


def test_names_appear_as_typed_and_stay_text(page):
    assert set(NAMES) <= set(page.texts) & set(page.drawn)
    assert not {tag for tag, _ in page.tags} & {"script", "u"}
    assert "<b>St." not in page.source


def test_it_needs_nothing_else(page):
    links = [value for _, named in page.tags for key, value in named.items() if key.endswith(("href", "src"))]
    assert links
    assert all(link.startswith(("#", "data:")) for link in links)
    assert not re.search(r"@import|url\((?!#)", page.source)
    ids = [named["id"] for _, named in page.tags if "id" in named]
    assert len(ids) == len(set(ids))


def test_a_general_problem(tmp_path):
    page = Page(solve("farmer", solver="benders"), tmp_path)
    assert page.headings == ["First stage", "Objective", "Second stage", "Shadow prices", "Convergence"]
    assert {"-108,390", "acres[wheat]", "land"} <= set(page.texts)
    assert "proven bound" in page.drawn


def test_a_result_without_a_plan(tmp_path):
    def impossible(m):
        m.more = pyo.Constraint(expr=m.storage["H1", "masks"] >= 5)

    page = Page(solve(small_case(storage_limit=1), scenarios=2, customize=impossible), tmp_path)
    assert page.headings == ["Convergence"]
    assert any(text.startswith("Status: infeasible. No plan meets") for text in page.texts)


def test_a_large_problem_is_not_solved_again(tmp_path, monkeypatch):
    result = solve(small_case(days=30), scenarios=700, solver="schur")
    monkeypatch.setattr(shadow_prices, "Sensitivity", None)
    assert "storage limit" in Page(result, tmp_path).texts


@pytest.mark.parametrize("seed", range(3))
def test_odd_problems(seed, tmp_path):
    page = Page(solve(random_problem(seed)), tmp_path)
    assert not [text for text in page.texts + page.drawn if re.search(r"\bnan\b", text, re.IGNORECASE)]


def test_a_large_report_holds_the_plan_fixed_for_its_prices(monkeypatch):
    result = epistock.solve("wuhan", scenarios=40, fair=False, progress=False)
    free = shadow_prices.quick_prices(result)
    monkeypatch.setattr(shadow_prices, "_HELD_FROM", 0)
    held = shadow_prices.quick_prices(result)
    assert "The plan is held fixed." in held.notes
    assert held.purchase_limits.to_numpy() == pytest.approx(
        free.purchase_limits.to_numpy(), rel=0.05, abs=0.1
    )
