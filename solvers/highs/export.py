"""The extensive form as an MPS or LP file, written by HiGHS."""

import re
from collections.abc import Iterable
from pathlib import Path

import highspy

from epistock.model.errors import InputError
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.highs.session import load_linear_part, new_highs


def exportable(problem: Problem) -> Problem:
    """`problem` without the scenarios that cannot happen. It must be linear."""
    likely = problem.possible()
    if Feature.NONLINEAR in likely.features:
        raise InputError(
            "These formats hold linear models only. Use a linear or piecewise penalty, unsmoothed."
        )
    return likely


def write_extensive_form(problem: Problem, path: Path) -> None:
    """Write `problem` in the format that the suffix of `path` names."""
    likely = exportable(problem)
    form = likely.form
    highs = new_highs()
    load_linear_part(highs, form.extensive(), scale=-1 if form.maximise else 1)
    if form.maximise:
        highs.changeObjectiveSense(highspy.ObjSense.kMaximize)

    def names(shared: Iterable[str], each: Iterable[str]) -> list[str]:
        each = list(each)
        return portable_names([*shared, *(f"{name}@{k}" for k in likely.scenario_names for name in each)])

    model = highs.getLp()
    model.col_names_ = names(form.column_names[: form.plan_size], form.column_names[form.plan_size :])
    model.row_names_ = names(form.row_names[form.is_plan_row], form.row_names[~form.is_plan_row])
    highs.passModel(model)
    if highs.writeModel(str(path)) == highspy.HighsStatus.kError:
        raise InputError(f"Cannot write '{path.name}'. Check that the folder is writable.")
    # HiGHS does not notice a full disk, so look for the file's closing word.
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 16))
        if not file.read().strip().lower().endswith((b"endata", b"end")):
            raise InputError(f"'{path.name}' could not be written in full. Free some disk space.")


_BRACKETS = str.maketrans("[]", "()")
_UNSAFE = re.compile(r"[^A-Za-z0-9_(),@]|^(?=[0-9(),@])")


def portable_names(names: Iterable[str]) -> list[str]:
    """Distinct names in the characters that every reader of MPS and LP files accepts."""
    safe = [_UNSAFE.sub("_", name.translate(_BRACKETS))[:200] for name in names]
    return safe if len(set(safe)) == len(safe) else [f"{name}#{n}" for n, name in enumerate(safe)]
