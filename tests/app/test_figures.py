import io
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import epistock
from epistock import figures
from epistock.figures import fonts
from support import small_case, solve

ODD, CHINESE = "<b>St. Mary's</b> $x$", "武汉协和医院"
NO_FONT_HAS = "\U0010fffd"
OF_A_RESULT = figures.patients, figures.storage, figures.coverage, figures.deliveries, figures.shortages


def result_for(names, **changes):
    case = small_case(len(names), 3, purchase_limits=6 * len(names), storage_limit=4, **changes)
    return solve(case.replace(hospital_names=names), scenarios=2)


def drawn_texts(figure):
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # matplotlib warns of each missing glyph, and of a collapsed layout
        figure.savefig(io.BytesIO(), format="png", dpi=40)
    return [text for text in figure.findobj(Text) if text.get_visible() and text.get_text()]


@pytest.mark.parametrize("draw", OF_A_RESULT)
def test_names_appear_as_typed_and_no_glyph_is_missing(draw):
    result = result_for([ODD, CHINESE, "_annex", r"$\bad{$", NO_FONT_HAS], supplies=["$a_$"])
    texts = drawn_texts(draw(result))
    words = {text.get_text() for text in texts}
    assert not any(text.get_parse_math() for text in texts if "$" in text.get_text())
    if draw is not figures.coverage:
        assert {ODD, "_annex", r"$\bad{$", "H5", CHINESE if fonts.family_of("武") else "H2"} <= words
    assert any(unit in word for word in words for unit in ("units", "patients", "%"))


def test_another_font_fills_in():
    # Of the fonts that come with matplotlib, STIX has this letter and DejaVu Sans does not.
    name = "\U0001d49c"
    (text,) = (text for text in drawn_texts(figures.storage(result_for([name]))) if text.get_text() == name)
    assert len(text.get_fontfamily()) == 2


def test_a_label_that_no_font_has_becomes_its_place(caplog):
    assert fonts.drawable(["a", NO_FONT_HAS * 2], ["a", NO_FONT_HAS], "hospital") == ["a", "hospital 2"]
    assert "No installed font" in caplog.text


def test_a_hundred_hospitals_are_all_named_without_overlap():
    figure = figures.deliveries(result_for([f"Hospital number {n}" for n in range(100)]))
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
    assert len(boxes) == 100
    assert (np.abs(np.diff([box.y0 for box in boxes])) >= boxes[0].height).all()
    assert min(box.x0 for box in boxes) >= 0


def test_the_lines_are_the_results_numbers():
    result = result_for(["a", "b"])
    table = result.deliveries.query("scenario == '2' and hospital == 'H2'")
    line = figures.deliveries(result, scenario=2).axes[0].lines[1]
    assert line.get_ydata() == pytest.approx(
        table[["purchased", "donated", "from_stock"]].sum(axis=1), abs=1e-3
    )


def test_a_shelf_meets_demand_on_the_day_it_is_used():
    # All 15 are bought on the first day, and last for a day and a half.
    case = small_case(
        days=2, kinds=["storable"], storage_limit=0, purchase_limits=[[15, 0]], penalty_weights=[[1, 0.5]]
    )
    purchased, *_, short = figures.coverage(solve(case, scenarios="nominal")).axes[0].patches
    assert purchased.get_data().values == pytest.approx([10, 5])
    assert short.get_data().values == pytest.approx([10, 10])


@pytest.mark.parametrize("label", ["{:%Y-%m-%d}", "day of {:%d %b}"])
def test_ninety_days_get_enough_ticks(label):
    days = [label.format(day) for day in pd.date_range("2020-12-01", periods=90)]
    figure = figures.coverage(solve(small_case(days=90).replace(days=days), scenarios="nominal"))
    ticks = [tick.get_text() for tick in figure.axes[0].get_xticklabels()]
    assert len(ticks) >= 4
    assert ticks[0] in ("1\nDec\n2020", "day of 01 Dec")


def test_convergence_and_saving(tmp_path):
    result = solve(small_case(), scenarios=5, solver="benders")
    figure = figures.convergence(result)
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(result.objective)
    figures.save(figure, tmp_path / "run.pdf")
    assert (tmp_path / "run.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(epistock.InputError, match="Cannot tell the format"):
        figures.save(figure, tmp_path / "run.bmp")


def test_a_notebook_can_show_a_figure():
    assert figures.patients(epistock.load("wuhan"))._repr_png_().startswith(b"\x89PNG")
