"""A linear problem as files: its extensive form in MPS or LP format, or the problem itself in SMPS.

The files are written here because HiGHS drops every coefficient below 1e-12 from a model that it is given.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from epistock.data import smps
from epistock.data.smps.writing import MpsWriter, number_text, write_lines
from epistock.data.staging import staged_folder
from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.problem import Feature, MatrixProblem, Problem
from epistock.model.two_stage.reductions import with_cvar
from epistock.model.two_stage.risk import CVaR

_BRACKETS = str.maketrans("[]", "()")
_RELATIONS = {"E": "=", "G": ">=", "L": "<="}
_UNSAFE = re.compile(r"[^A-Za-z0-9_(),@]")
# A name gets a leading underscore if a reader would take it for a keyword, or its start for a number.
_RESERVED_IN_MPS = re.compile(
    r"[0-9(),@]|(|name|objsense|objname|max|min|rows|columns|rhs|ranges|bounds|marker|endata|sos|sets|indicators"
    r"|[qc]section|q(c?matrix|uadobj))$",
    re.IGNORECASE,
)
_RESERVED_IN_LP = re.compile(
    r"[0-9(),@]|inf|nan|e[0-9]|(|e|(min|max)(imi[sz]e|imum)?|st|subject|such|to|that|bounds?|free|end|sos|semis?"
    r"|gen(erals?)?|int(egers?)?|bin(ary|aries)?)$",
    re.IGNORECASE,
)


def write_extensive_form(problem: Problem, path: Path) -> None:
    """Write `problem` in the format that the suffix of `path` names, .mps or .lp."""
    is_lp = path.suffix.lower() == ".lp"
    writer = MpsWriter(
        _renamed(_extensive_form(_linear(problem)), _RESERVED_IN_LP if is_lp else _RESERVED_IN_MPS)
    )
    write_lines(path, _lp_lines(writer) if is_lp else writer.core("extensive_form"))


def export_smps(problem: Problem, path: Path, inputs: Iterable[Path] = ()) -> None:
    """Write the three files into the folder `path`, or beside NAME.smps, which lists them."""
    likely = _linear(problem)
    is_listing = path.suffix.lower() == ".smps" and not path.is_dir()
    if rows := likely.form.expected:
        raise InputError(
            f"SMPS cannot hold '{rows.names[0]}', which is a row over all scenarios. Export to .mps or .lp."
        )
    form = _renamed(likely.form, _RESERVED_IN_MPS)
    labels = (f"S{name}" if name[:1].isdigit() or name == "ROOT" else name for name in likely.scenario_names)
    folder, stem = (path.parent, path.stem) if is_listing else (path, path.resolve().name or "problem")
    with staged_folder(folder, [*inputs, *source_files(problem)]) as staged:
        names = smps.write_smps(form, list(_portable(labels, _RESERVED_IN_MPS)), staged, stem)
        if is_listing:
            write_lines(staged / path.name, names)


def source_files(problem: Problem) -> list[Path]:
    """The SMPS files that `problem` was read from, which an export must not replace."""
    recipe = getattr(problem, "recipe", {})
    source = Path(recipe.get("source", ""))
    return [source, *smps.find_triple(source)] if source.is_absolute() and smps.is_smps(source) else []


def _linear(problem: Problem) -> Problem:
    """`problem` without its scenarios of probability zero, and with CVaR as rows. It must be linear."""
    likely = problem.possible()
    if Feature.NONLINEAR in likely.features:
        raise InputError(
            "These formats hold linear models only. Use a linear or piecewise penalty, unsmoothed."
        )
    if likely.is_risk_neutral:
        return likely
    assert likely.risk is not None
    if type(likely.risk) is not CVaR:
        raise InputError(
            f"The risk measure {likely.risk.name} is Python code, which these formats cannot hold. "
            "Use cvar:ALPHA:WEIGHT, or leave risk out."
        )
    return MatrixProblem(likely.name, with_cvar(likely.form, likely.risk).form, likely.scenario_names)


def _extensive_form(problem: Problem) -> MatrixForm:
    """All scenarios as one deterministic problem. A second-stage name ends with @ and its scenario."""
    form = problem.form
    program = form.extensive()
    entries = program.matrix.tocoo()

    def names(shared: Array, each: Array) -> Array:
        return np.array([*shared, *(f"{name}@{k}" for k in problem.scenario_names for name in each)], object)

    rows = names(form.row_names[form.is_plan_row], form.row_names[~form.is_plan_row])
    return MatrixForm(
        plan_size=len(program.cost),
        probability=np.ones(1),
        constant=np.array([program.constant]),
        cost=program.cost[None],
        lower=program.lower[None],
        upper=program.upper[None],
        integer=program.integer,
        entry_rows=entries.row,
        entry_columns=entries.col,
        entry_values=entries.data[None],
        row_lower=program.row_lower[None],
        row_upper=program.row_upper[None],
        column_names=names(form.column_names[: form.plan_size], form.recourse_names),
        row_names=np.append(rows, form.expected.names) if form.expected else rows,
        maximise=form.maximise,
    )


def _renamed(form: MatrixForm, reserved: re.Pattern[str]) -> MatrixForm:
    columns = _portable(form.column_names, reserved)
    rows = _portable(form.row_names, reserved)
    return replace(form, column_names=columns, row_names=rows)


def _portable(names: Iterable[str], reserved: re.Pattern[str]) -> Array:
    """Distinct names in the characters that every reader of MPS and LP files accepts."""
    plain = (_UNSAFE.sub("_", name.translate(_BRACKETS))[:200] for name in names)
    safe = [f"_{name}" if reserved.match(name) else name for name in plain]
    return np.array(
        safe if len(set(safe)) == len(safe) else [f"{name}#{n}" for n, name in enumerate(safe)], object
    )


def _lp_lines(writer: MpsWriter) -> Iterator[str]:
    """The LP format. Each term has its own line, since some readers limit the length of a line."""
    form = writer.form
    columns = writer.columns
    matrix = writer.form.matrix(0)
    starts = matrix.indptr.tolist()
    indices = matrix.indices.tolist()
    values = matrix.data.tolist()
    yield from ("max" if form.maximise else "min", f" {writer.objective}:")
    yield from (
        f"  {cost:+} {name}"
        for cost, name in zip((writer.sign * form.cost[0]).tolist(), columns, strict=True)
    )
    # Some readers take a bare number in the objective for a variable, so it is the cost of a column fixed at 1.
    one = writer.unused_name("constant")
    if form.constant[0]:
        yield f"  {writer.sign * float(form.constant[0]):+} {one}"
    yield "st"
    for kind, name, side, n in writer.rows:
        yield f" {name}:"
        terms = [f"  {values[e]:+} {columns[indices[e]]}" for e in range(starts[n], starts[n + 1])]
        yield from terms or [f"  +0 {columns[0]}"]
        yield f"  {_RELATIONS[kind]} {number_text(side[0])}"
    yield "bounds"
    for name, low, high in zip(columns, form.lower[0].tolist(), form.upper[0].tolist(), strict=True):
        if (low, high) != (0, np.inf):
            yield f" {low:+} <= {name} <= {high:+}"
    if form.constant[0]:
        yield f" {one} = 1"
    if form.integer.any():
        yield from ("general", *(f" {name}" for name in form.column_names[form.integer]))
    yield "end"
