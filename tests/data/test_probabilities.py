"""Rounded probabilities are rescaled, and wrong ones are not."""

import numpy as np
import pytest

from epistock.data.probabilities import rescaled


@pytest.mark.parametrize(
    "written",
    [["0.1667"] * 6, [0.33] * 3, [0.3] * 3, [0.13] * 8, [0.5, 0.17, 0.17, 0.17], [0.667, 0.3, 0.0333]],
)
def test_rounded_probabilities_are_rescaled_with_a_notice(written, caplog):
    numbers = np.array(written, float)
    assert rescaled(written, "These") == pytest.approx(numbers / numbers.sum())
    assert "These add up to" in caplog.text


@pytest.mark.parametrize(
    "written",
    [["0.300"] * 3, [0.4, 0.5], [0.5, 0.25, 0.2], [0.1667] * 5, [1, 1], [0, 0, 0], [1, 0.1, 0, 0, 0]],
)
def test_other_sums_are_not_explained(written):
    assert rescaled(written, "These") is None


def test_exact_probabilities_get_no_notice(caplog):
    assert rescaled([1 / 3] * 3, "These") == pytest.approx([1 / 3] * 3)
    assert not caplog.text


@pytest.mark.parametrize("style", [".2f", ".4f", ".2g", ".3g", ".2e"])
def test_any_rounded_distribution_is_accepted(style):
    rng = np.random.default_rng(0)
    for size in rng.integers(2, 40, 100):
        written = [format(value, style) for value in rng.dirichlet(np.ones(size))]
        assert rescaled(written, "These") is not None, written
