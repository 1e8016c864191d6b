"""Any linear problem as SMPS files. They land together or not at all."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from epistock import data
from epistock.data import smps
from epistock.model.two_stage.problem import Problem
from epistock.solvers.highs.export import exportable, portable_names


def export_smps(problem: Problem, path: Path) -> None:
    """Write the three files into the folder `path`, or beside NAME.smps, which lists them."""
    likely, is_listing = exportable(problem), path.suffix.lower() == ".smps" and not path.is_dir()
    form = replace(
        likely.form,
        column_names=np.array(portable_names(likely.form.column_names), object),
        row_names=np.array(portable_names(likely.form.row_names), object),
    )
    scenarios = portable_names(
        f"S{name}" if name[:1].isdigit() or name == "ROOT" else name for name in likely.scenario_names
    )
    folder, stem = (path.parent, path.stem) if is_listing else (path, path.resolve().name or "problem")
    with data.staged_folder(folder, source_files(problem)) as staged:
        names = smps.write_smps(form, scenarios, staged, stem)
        if is_listing:
            (staged / path.name).write_text("".join(f"{name}\n" for name in names), encoding="utf-8")


def source_files(problem: Problem) -> list[Path]:
    """The SMPS files that `problem` was read from, which an export must not replace."""
    recipe = getattr(problem, "recipe", {})
    source = Path(recipe.get("source", ""))
    return [source, *smps.find_triple(source)] if source.is_absolute() and smps.is_smps(source) else []
