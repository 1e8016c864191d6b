"""The size of the model as the paper's Table 6 counts it."""

from typing import NamedTuple

import numpy as np

from epistock.model.two_stage.matrix_form import MatrixForm


class Counts(NamedTuple):
    """Each count is a pair: that of the first stage, and that of one scenario."""

    variables: tuple[int, int]
    constraints: tuple[int, int]
    """Without the signs of the variables, and with the capacities (5)."""
    signs: tuple[int, int]
    thetas: int
    """The variables of (30) in one scenario. The paper counts before the penalty is linearised, so it has none."""


def paper_counts(form: MatrixForm) -> Counts:
    """The counts of a compiled medical model."""

    def by_stage(is_counted: np.ndarray) -> tuple[int, int]:
        return int(is_counted[: form.plan_size].sum()), int(is_counted[form.plan_size :].sum())

    is_papers = ~form.layout.columns.mask("unmet", "unmet_slack")
    capacities = np.isfinite(form.plan_bounds[1]).sum()
    is_later_row = ~form.is_plan_row & ~form.layout.rows.mask("unmet_covers_shortage")
    return Counts(
        variables=by_stage(is_papers),
        constraints=(int(form.is_plan_row.sum() + capacities), int(is_later_row.sum())),
        signs=by_stage(is_papers & (form.lower[0] == 0)),
        thetas=len(form.layout.columns.find("unmet")),
    )
