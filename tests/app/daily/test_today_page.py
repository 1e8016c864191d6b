"""today.html."""

import re
from html import unescape

import pandas as pd
import pytest
from browser import needs_chromium, on_laptop_and_phone
from days import QUIET, SITES

import epistock
from epistock.report.today_page import page_of
from support import small_case

NAMES = ["<b>St. Mary's</b> $x$", '"><script>alert(1)</script>']


@pytest.fixture(scope="module")
def page():
    """The first hospital has nothing, and gets 4 from the warehouse and 3 on loan towards its 10."""
    case = small_case(days=4, kinds=["storable"], lead_days=2, name="<u>town", supplies=["<i>masks"])
    case = case.replace(
        hospitals=NAMES,
        hospital_names=NAMES,
        distance_km=0,
        reserve_prices=2,
        penalties=[[40], [20]],
        capacities=99,
        patients=10,
        transport_per_km=0.1,
    )
    case = case.replace(warehouses=["武汉"], warehouse_distances=1, transfer_distances=1, **SITES)
    observed = pd.DataFrame({"hospital": NAMES, "D1": [8, 1], "D2": [10, 0]})
    stock = pd.DataFrame({"hospital": case.places, "<i>masks": [0, 3, 4]})
    return page_of(
        epistock.today(case, observed=observed, stock=stock, scenarios=3, horizon=5, budget=1, **QUIET)
    )


def test_warnings_come_first_and_then_what_to_do(page):
    assert re.findall("<h2>(.*?)</h2>", page) == ["Warnings", "Order", "Move", "Cover", "Forecast", "Notices"]
    assert re.findall("<h3>(.*?)</h3>", page)[:2] == [
        "Dispatch from the warehouses",
        "Transfer between hospitals",
    ]
    assert f"<i>masks: 3 lacking today, at {NAMES[0]} (3)." in unescape(page)
    assert "--budget has no effect" in page


def test_names_stay_text_and_nothing_else_is_needed(page):
    assert not re.search("<script|<b>St|<u>|<i>masks", page)
    assert all(link.startswith("#") for link in re.findall(r'(?:href|src)="([^"]*)"', page))


@needs_chromium
def test_in_a_browser_it_fits_a_laptop_and_a_phone(page, tmp_path):
    measures = """{
        hidden: d.documentElement.scrollWidth - d.documentElement.clientWidth,
        warning: d.querySelector(".warning").getBoundingClientRect().bottom,
        marked: [...d.querySelectorAll("td.risk")].map(e => e.parentElement.cells[0].innerText),
        figures: [...d.querySelectorAll("svg")].map(e => e.getBoundingClientRect().width),
        title: d.querySelector("h1").innerText}"""
    for seen in on_laptop_and_phone(page, measures, tmp_path):
        assert (seen["title"], seen["hidden"], seen["marked"][0]) == ("<u>town: D2", 0, NAMES[0])
        assert seen["warning"] <= 400
        assert len(seen["figures"]) == 3
        assert min(seen["figures"]) >= 300
