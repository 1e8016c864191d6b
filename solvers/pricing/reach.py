"""Why no plan meets the expected rows: how near one can come, and which limits are in the way."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epistock.model.two_stage.matrix_form import MatrixForm, distinct
from epistock.model.two_stage.problem import MatrixProblem, Problem
from epistock.model.two_stage.reductions import keeping_rows
from epistock.solvers.result import Result

GAP = 1e-5
"""That of each solve. The figures are shown to four digits."""
_GAIN = 10 * GAP
"""A limit is in the way if lifting it lowers the usage by more than this share."""

Solve = Callable[[Problem], Result]


def diagnosis(problem: Problem, solve: Solve) -> str:
    """Sentences on an infeasible problem, or "" if its expected rows are not what makes it so."""
    problem = problem.possible()
    reach = _Reach(problem, solve)
    rows = range(len(reach.limit))
    least = [reach.least_usage(problem.form, row) for row in rows]
    if math.inf in least:
        return ""
    short = [row for row in rows if least[row] > reach.limit[row]]
    if short:
        return " ".join(reach.alone(row, least[row]) for row in short)
    return reach.together() if len(rows) > 1 else ""


class _Reach:
    """Each question is an ordinary problem, whose cost is the usage of one row."""

    def __init__(self, problem: Problem, solve: Solve) -> None:
        assert problem.form.expected
        self.problem = problem
        self.solve = solve
        self.rows = problem.form.expected
        self.limit = problem.probability @ self.rows.limit

    def least_usage(self, form: MatrixForm, row: int, keeps_others: bool = False) -> float:
        """inf if there is no plan at all, or if the time is up."""
        measured = form.priced(self.rows.usage[row], cost_weight=0.0)
        measured = replace(measured, convex=(), maximise=False)
        if keeps_others:
            measured = replace(measured, expected=self.rows.take(np.delete(np.arange(len(self.rows)), row)))
        else:
            blocks = measured.blocks()
            own = [block.form for block in blocks if distinct(block.form.cost).any()]
            measured = own[0] if len(own) == 1 else measured
        found = self.solve(MatrixProblem(self.problem.name, measured, self.problem.scenario_names))
        return found.objective if found.status == "optimal" and found.objective is not None else math.inf

    def alone(self, row: int, usage: float) -> str:
        """On a row that no plan meets, whatever becomes of the others."""
        words = self.problem.in_words
        ways = []
        for name, form in self._lifted().items():
            lifted = self.least_usage(form, row)
            if lifted < usage - _GAIN * abs(usage):
                outcome = "it can be met" if lifted <= self.limit[row] else words(row, lifted).figure
                ways.append(f"{name} (without that, {outcome})")
        if not ways and (names := list(self._lifted())):
            ways = [f"{' and '.join(names)} together"]
        said = words(row, usage)
        sentence = f"No plan meets {said.row}: at best {said.shortfall}."
        return f"{sentence} In the way: {'; '.join(ways)}." if ways else sentence

    def together(self) -> str:
        """On rows that can each be met, but not all at once."""
        sentences = ["Each of these can be met, but not all together: "]
        rows = range(len(self.rows))
        sentences[0] += ", ".join(self.problem.in_words(row, self.limit[row]).row for row in rows) + "."
        for row in rows:
            usage = self.least_usage(self.problem.form, row, keeps_others=True)
            if usage < math.inf:
                said = self.problem.in_words(row, usage)
                sentences.append(f"If the others hold, {said.row} fails: at best {said.shortfall}.")
        lifted = self._lifted()
        ways = [name for name in lifted if self.least_usage(lifted[name], 0, True) <= self.limit[0]]
        return " ".join([*sentences, f"In the way: {'; '.join(ways)}."] if ways else sentences)

    def _lifted(self) -> dict[str, MatrixForm]:
        """The form without each kind of limit that it has, by the words for it."""
        form = self.problem.form
        lifted = {}
        for family, words in self.problem.limits.items():
            is_row = form.layout.rows.mask(family)
            is_column = form.layout.columns.mask(family) & np.isfinite(distinct(form.upper)).any(axis=0)
            if is_row.any():
                lifted[words] = keeping_rows(form, ~is_row).form
            elif is_column.any():
                upper = np.where(is_column, np.inf, distinct(form.upper))
                lifted[words] = replace(form, upper=np.broadcast_to(upper, form.upper.shape))
        return lifted
