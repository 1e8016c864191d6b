import re
from html.parser import HTMLParser

import numpy as np
import pyomo.environ as pyo
import pytest
from browser import needs_chromium, on_laptop_and_phone
from planner_model import arguments_of, random_combination

import epistock
from epistock.report import page as pages
from epistock.report.outlook import outlooks
from epistock.report.result_page import Simulated, report_of
from epistock.solvers.core import prices
from epistock.studies import shadow_prices
from support import random_problem, small_case, solve

NAMES = ["<b>St. Mary's</b> $x$", "武汉协和医院", '"><script>alert(1)</script>']


class Page(HTMLParser):
    """A report, as its tags, the text inside and outside its figures, and the table rows under each heading."""

    def __init__(self, result, simulated=None):
        super().__init__()
        self.tags, self.texts, self.drawn, self.headings, self.in_svg = [], [], [], [], False
        self.rows, self.last_rows = {}, []
        self.source = report_of(result, simulated)
        self.feed(self.source)
        self.prose = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.in_svg |= tag == "svg"
        self.last_rows += [[]] * (tag == "tr")

    def handle_endtag(self, tag):
        self.in_svg &= tag != "svg"

    def handle_data(self, text):
        if text.strip():
            (self.drawn if self.in_svg else self.texts).append(text)
            self.headings += [text] * (self.lasttag == "h2")
            if self.lasttag in ("h2", "h3"):
                self.last_rows = self.rows[text] = []
            elif self.lasttag in ("td", "th"):
                self.last_rows[-1].append(text)


@pytest.fixture
def undrawn(monkeypatch):
    """Laying out the figures takes most of a report's time."""
    monkeypatch.setattr(pages, "drawing", lambda figure, description: "")


@pytest.fixture(scope="module")
def page():
    case = small_case(3, 2, purchase_limits=21, storage_limit=6, supplies=["<i>masks"], name="<u>town")
    return Page(solve(case.replace(hospital_names=NAMES), scenarios="nominal"))


def test_it_leads_with_stock_cash_and_shortages(page):
    assert page.headings[:4] == [
        "What to buy now",
        "What may run out",
        "What was assumed",
        "What more money would buy",
    ]
    # 6 in stock at 2, 42 bought at 5 and 12 of 60 short at 20. One more in stock would save 18.
    assert "Cash to pay now 12 currency units" in page.prose
    assert "Cash during the epidemic 210 currency units" in page.prose
    assert "not cash 240 currency units" in page.prose
    assert page.rows["What more money would buy"][1] == ["<i>masks", "12", "24", "storage limit"]
    assert page.rows["What may run out"][1][:2] == ["<i>masks", "yes"]
    assert "Deliveries have foresight" in page.prose
    assert "18.00" in page.texts


def ventilators(patients, probability, **changes):
    """A given plan of 10 ventilators, and no way to get more."""
    case = small_case(1, 3, supplies=["ventilators"], kinds=["reusable"], purchase_limits=0, **changes)
    scenarios = epistock.Scenarios.of(case, np.array(patients, float)[:, None], probability)
    return epistock.evaluate(case, np.array([[10.0]]), scenarios=scenarios, fair=False, progress=False)


def test_the_chance_the_day_and_the_worst_tenth_by_hand(undrawn):
    patients = [[5, 10, 5], [5, 5, 12.5], [5, 20, 15], [20, 40, 20], [900, 900, 900]]
    page = Page(ventilators(patients, [0.7, 0.2, 0.05, 0.05, 0], pack_size=2, settings={"currency": "EUR"}))
    assert page.rows["What to buy now"][1] == ["ventilators", "10", "5 of 2", "20", "H1"]
    # The worst tenth lacks 10 of 20 and 30 of 40 at the peak, on 2 and 3 days, and 15 and 50 in all.
    assert page.rows["What may run out"][1] == [
        "ventilators",
        "30%",
        "D3",
        "62.5%",
        "2.5",
        "32.5 ventilator-days",
    ]
    assert page.rows["Shortages"][1][4:] == ["D1", "75.0%", "3", "50 ventilator-days"]
    # The second scenario lacks 2.5, which takes two packs.
    assert page.rows["What more money would buy"][1] == ["ventilators", "4", "8", "30% → 10%"]
    assert "not cash 75 EUR" in page.prose
    assert "The plan was given" in page.prose


def test_a_rare_shortage_is_not_made_to_look_mild_and_weeks_are_called_weeks(undrawn):
    page = Page(ventilators([[5, 5, 5], [5, 20, 5]], [0.996, 0.004], period_days=7))
    assert page.rows["What may run out"][1] == [
        "ventilators",
        "<1%",
        "D2",
        "50.0%",
        "1",
        "70 ventilator-days",
    ]
    assert page.rows["What may run out"][0][2:5] == ["usually from week", "lacking at peak*", "weeks short*"]
    assert "3 weeks" in page.prose
    assert "shortages last 1 week." in page.prose


@pytest.mark.parametrize("kind", ["storable", "consumable", "reusable", "backlog"])
@pytest.mark.parametrize("penalty", ["linear", "quadratic"])
def test_stock_runs_out_when_it_would_be_gone_however_it_is_rationed(kind, penalty):
    patients = [[10] * 9 + [100 if kind == "reusable" else 10]]
    case = small_case(1, 10, kinds=[kind], patients=patients, purchase_limits=0)
    result = epistock.evaluate(case, np.array([[90.0]]), scenarios="nominal", penalty=penalty, progress=False)
    (outlook,) = outlooks(result)
    assert (outlook.first_day(0.5), outlook.periods_short.item()) == ("D10", 1)


@pytest.mark.parametrize(
    ("changes", "stock", "day"),
    [
        ({}, [100, 0], "D1"),
        ({}, [85, 45], "D5"),
        ({"transfer_distances": 0}, [150, 0], "D8"),
        ({"purchase_limits": 10}, [35, 35], "D8"),
        (
            {"warehouses": ["W"], "opening_costs": 0, "warehouse_capacities": 999}
            | {"warehouse_prices": 1, "warehouse_distances": 0},
            [0, 0, 150],
            "D8",
        ),
    ],
)
def test_only_stock_that_can_reach_a_hospital_postpones_its_shortage(changes, stock, day):
    case = small_case(2, 10, **{"purchase_limits": 0} | changes)
    result = epistock.evaluate(case, np.array(stock, float)[:, None], scenarios="nominal", progress=False)
    assert outlooks(result)[0].first_day(0.5) == day


def test_the_first_screen_has_the_figures_of_the_check_in_plain_words(undrawn):
    case = small_case(purchase_limits=0, made_up=("masks",))
    result = solve(case, scenarios=2, uncertainty="wave", risk="cvar:0.9:0.5", check=200)
    page = Page(result)
    summary = page.prose.partition("Where the stock goes")[0]
    share = result.fresh.runs_out["masks"]
    assert share > 0.1
    assert re.fullmatch(rf"{round(100 * share)}% \(\d+ to \d+\)", page.rows["What may run out"][1][1])
    assert "The numbers of masks are made up" in summary
    assert re.search(r"own 2 scenarios flatter it.* Plan again on about \d+ scenarios", summary)
    assert re.search(r"not cash [\d.]+ currency units ± [\d.]+", summary)
    assert not re.search("wave:|cvar|seed|better by", summary)
    assert "wave:size=0.5" in page.prose
    assert len(re.findall("(Shadow prices|Convergence)</h2>\\s*<details>", page.source)) == 2


def test_without_a_check_the_page_says_why(page, undrawn):
    assert "The scenarios were given" in page.prose
    assert "was not checked" in Page(solve(small_case(), scenarios=2)).prose


def test_service_levels_by_hand(undrawn):
    case = small_case(purchase_limits=0, penalties=0, service_level=0.9)
    page = Page(solve(case, scenarios="nominal"))
    assert page.rows["Service levels"][1] == ["masks", "90%", "90.00%", "2"]
    assert "Service levels met 1 of 1" in page.prose
    assert "not cash" not in page.prose
    page = Page(epistock.evaluate(case, np.array([[7.0]]), scenarios="nominal", progress=False))
    assert page.rows["Service levels"][1] == ["masks", "90%", "70.00%"]
    assert "0 of 1 It falls short for masks." in page.prose


def test_lending_and_salvage_by_hand(undrawn):
    # H1 lends 10 of its 40 masks over 1 km, and the 20 that are left fetch 1 each.
    changes = {"stock_on_hand": [[40], [0]], "transfer_distances": 1, "transport_per_km": 0.5}
    page = Page(solve(small_case(2, salvage_value=1, **changes), scenarios="nominal"))
    assert "during the epidemic 5 currency units" in page.prose
    assert "Salvage of what is left brings back 20." in page.prose
    assert [float(row[1]) for row in page.rows["Lent"][1:] + page.rows["Borrowed"][1:]] == [10, 0, 0, 10]


def test_the_headline_names_the_largest_shortage_and_the_likeliest(undrawn):
    case = small_case(2, supplies=["likely", "deep"], kinds=["consumable"] * 2, purchase_limits=0)
    scenarios = epistock.Scenarios.of(case, [[[10.0], [10]], [[0], [100]]], [0.95, 0.05])
    plan = np.array([[9.0, 10], [100, 10]])
    page = Page(epistock.evaluate(case, plan, scenarios=scenarios, fair=False, progress=False))
    assert "For deep, the chance is 5%. When it happens, 90.0% of the need" in page.prose
    assert "The chance is highest for likely, at 95%." in page.prose


def test_cash_in_the_dearest_tenth_and_risk_by_hand(undrawn):
    case = small_case(storage_limit=10)
    scenarios = epistock.Scenarios.of(case, [[[10.0]], [[20.0]], [[50.0]]], [0.8, 0.16, 0.04])
    page = Page(solve(case, scenarios=scenarios, risk="cvar:0.8:0.5"))
    # Purchases cost 0, 50 or 200, beside 20 for the stock. CVaR is 20 + 80.
    assert "expected 16 currency units Purchases and transport: 110 in the dearest tenth" in page.prose
    assert page.rows["What it costs"][-1][1:5] == ["36.00", "20.00", "70.00", "220.0"]
    assert (
        "dearest 20% of the scenarios get an extra weight of 50%, which makes the objective 68 " in page.prose
    )
    assert "No supply runs out" in page.prose


def test_warehouses_and_the_reasons_for_no_stock_by_hand(undrawn):
    case = small_case(
        6,
        patients=[[30], [10], [0], [10], [10], [10]],
        stock_on_hand=[[0], [0], [0], [10], [0], [0]],
        capacities=[[99], [99], [99], [99], [0], [99]],
        penalties=[[20]] * 5 + [[1]],
        warehouses=["Near", "Dear"],
        opening_costs=[5, 500],
        warehouse_capacities=80,
        warehouse_prices=1,
        warehouse_distances=[[0, 0, *[np.inf] * 4]] * 2,
    )
    page = Page(solve(case, scenarios="nominal", budget=100))
    assert "now 45 currency units This includes 5 to open 1 warehouse. The budget is 100." in page.prose
    assert page.rows["What to buy now"][1] == ["masks", "40", "40", "Near"]
    assert page.rows["Warehouses"][1:] == [["Near", "5", "40", "50.0%", "H1 (75%), H2 (25%)"]]
    assert ["Near (warehouse)", "40"] in page.rows["Where the stock goes"]
    assert "Not opened: Dear." in page.prose
    no_gain = "Stock here would cost at least what it saves."
    assert {names: why for _, names, why in page.rows["Why a hospital gets nothing"][1:]} == {
        "H1, H2": f"{no_gain} Demand is met in full from warehouses.",
        "H3": "There is no demand for it.",
        "H4": "The stock on hand is enough.",
        "H5": "There is no room for more stock here. Demand is met in full from purchases during the epidemic.",
        "H6": f"{no_gain} Nothing is delivered later either. The penalty here is 1, against up to 20 elsewhere, "
        "and a unit costs 5 or more to buy and bring.",
    }


@pytest.mark.parametrize("seed", range(6))
def test_the_further_stock_ends_the_shortages(seed):
    case, scenarios, _ = random_combination(seed)
    # With nothing to buy, the best deliveries cannot trade a shortage for a lower bill.
    case = case.replace(purchase_limits=0, transport_per_km=0, capacities=np.inf, storage_limit=np.inf)

    def outlooks_of(plan):
        return outlooks(epistock.evaluate(case, plan, scenarios=scenarios, fair=False, progress=False))

    plan = np.zeros((len(case.places), len(case.supplies)))
    before = outlooks_of(plan)
    plan[: len(case.hospitals)] = np.transpose([each.top_up(1) for each in before])
    assert any(each.chance for each in before)
    assert not any(each.chance for each in outlooks_of(plan))


def test_a_simulation_is_compared_with_foresight_and_claims_no_optimum(undrawn):
    page = Page(
        solve(small_case(2, storage_limit=5, purchase_limits=5), scenarios=2), Simulated("myopic", 150, 120)
    )
    assert "decided day by day by the policy “myopic”" in page.prose
    assert re.search(
        "cost is 150 .* foresight it would be 120, which this policy exceeds by 25.0%", page.prose
    )
    assert not re.search("optimal|is better|have foresight|what it saves|Shadow|Convergence", page.prose)


@needs_chromium
def test_in_a_browser_the_summary_fits_a_laptop_and_a_phone(page, tmp_path):
    measures = """{
        hidden: Math.max(...[d.documentElement, ...d.querySelectorAll(".brief .scroll")].map(
            e => e.scrollWidth - e.clientWidth)),
        bottom: d.querySelector(".brief").getBoundingClientRect().bottom,
        figure: Math.min(...[...d.querySelectorAll("svg")].map(e => e.getBoundingClientRect().width)),
        title: d.querySelector("h1").innerText}"""
    laptop, phone = on_laptop_and_phone(page.source, measures, tmp_path)
    assert laptop["title"] == "Stock plan for <u>town"
    assert laptop["hidden"] == phone["hidden"] == 0
    assert laptop["bottom"] <= 800
    assert min(laptop["figure"], phone["figure"]) >= 300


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


def test_a_general_problem():
    page = Page(solve("farmer", solver="benders"))
    assert page.headings == ["First stage", "Objective", "Second stage", "Shadow prices", "Convergence"]
    assert {"-108,390", "acres[wheat]", "land"} <= set(page.texts)
    assert "proven bound" in page.drawn


def test_a_general_problem_with_risk(undrawn):
    result = solve("farmer", risk="cvar:0.7:0.5")
    page = Page(result)
    assert f"Objective with risk, minimised {result.objective:,.0f}" in page.prose
    assert page.rows["Objective"][-1] == ["total", f"{2 * result.objective - result.cvar:,.0f}"]


def test_a_result_without_a_plan():
    def impossible(m):
        m.more = pyo.Constraint(expr=m.storage["H1", "masks"] >= 5)

    page = Page(solve(small_case(storage_limit=1), scenarios=2, customize=impossible))
    assert page.headings == ["Convergence"]
    assert any(text.startswith("Status: infeasible. No plan meets") for text in page.texts)


def test_a_large_problem_is_not_solved_again(undrawn, monkeypatch):
    result = solve(small_case(days=30), scenarios=700, solver="schur")
    monkeypatch.setattr(prices, "_highs_multipliers", None)
    assert "storage limit" in Page(result).texts


@pytest.mark.parametrize("seed", range(3))
def test_odd_problems(seed):
    page = Page(solve(random_problem(seed)))
    assert not [text for text in page.texts + page.drawn if re.search(r"\bnan\b", text, re.IGNORECASE)]


@pytest.mark.parametrize("seed", range(4))
def test_any_combination_of_additions(seed, undrawn):
    case, scenarios, arguments = random_combination(seed)
    result = solve(case, scenarios=scenarios, **arguments_of(**arguments))
    page = Page(result)
    assert not re.search(r"\b(nan|inf|None)\b", page.prose)
    assert float(page.rows["What it costs"][-1][1].replace(",", "")) == pytest.approx(
        result.expected_cost, abs=0.51
    )


def test_a_large_report_holds_the_plan_fixed_for_its_prices(monkeypatch):
    result = epistock.solve("wuhan", scenarios=40, fair=False, progress=False)
    free = shadow_prices.quick_prices(result)
    monkeypatch.setattr(shadow_prices, "_HELD_FROM", 0)
    held = shadow_prices.quick_prices(result)
    assert "The plan is held fixed." in held.notes
    assert held.purchase_limits.to_numpy() == pytest.approx(
        free.purchase_limits.to_numpy(), rel=0.05, abs=0.1
    )
