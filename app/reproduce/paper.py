"""All of section 6 in one folder: a page, a CSV file for each table, and a PNG file for each figure."""

import base64
import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import pandas as pd

from epistock import data
from epistock.figures.canvas import write_png
from epistock.model import interrupts
from epistock.model.errors import InputError, check_count, unknown
from epistock.report import page
from epistock.reproduce import delivery_figures, storage_figures, tables
from epistock.reproduce.exhibit import CLOSE, Exhibit, Solves
from epistock.solvers.parallel.communicator import launched_as
from epistock.studies.runner import Runner
from epistock.studies.study import Study, cut_short

EXHIBITS: dict[str, Callable[[Solves], Exhibit]] = {
    "table6": tables.table_6,
    "table8": tables.table_8,
    "table9": tables.table_9,
    "table11": tables.table_11,
    "table12": tables.table_12,
    "figure2": storage_figures.figure_2,
    "figure3": storage_figures.figure_3,
    **{f"figure{3 + n}": partial(storage_figures.storage_by_budget, name=f"Case {n}") for n in (1, 2, 3)},
    "figure7": delivery_figures.figure_7,
    **{
        f"figure{7 + n}": partial(delivery_figures.consumable_deliveries, name=f"Case {n}") for n in (1, 2, 3)
    },
    "figure11": delivery_figures.figure_11,
    "figure12": delivery_figures.figure_12,
    "figure13": delivery_figures.figure_13,
    "figure14": delivery_figures.figure_14,
    "figure15": delivery_figures.figure_15,
    "figure16": delivery_figures.figure_16,
}
_COLUMNS = ["exhibit", "paper", "ours", "agrees", "why"]


def reproduce_paper(
    out: str | os.PathLike[str],
    *,
    only: Iterable[str] | None = None,
    scenarios: int = 200,
    seed: int = 0,
    workers: int | None = None,
    progress: bool = True,
) -> Study:
    """Compute the tables and figures of section 6 afresh, and write them to the folder `out`.

    Args:
        only: Some of "table6", "table8", "table9", "table11", "table12" and "figure2" to "figure16".
        scenarios: How many for Tables 8 and 9. The others use 20, or this many if that is fewer.
    """
    wanted = list(EXHIBITS) if only is None else [only] if isinstance(only, str) else list(only)
    unknown_names = [name for name in wanted if name not in EXHIBITS]
    if unknown_names:
        raise unknown("table or figure", unknown_names[0], EXHIBITS)
    if Path(out).suffix.lower() == ".xlsx" or Path(out).is_file():
        raise InputError(f"Cannot write to {out}: the figures need a folder. Name one.")
    data.check_destination(out)
    runner = Runner(workers=workers, progress=progress)
    solves = Solves(runner, check_count("scenarios", scenarios), check_count("seed", seed, 0))
    names = [name for name in EXHIBITS if name in wanted]
    exhibits = {}
    with interrupts.until_interrupted() as stop:
        for number, name in enumerate(names, 1):
            runner.say(f"{_title(name)} ({number} of {len(names)})", at_once=True)
            exhibits[name] = EXHIBITS[name](solves)
    if stop.has_heard and not exhibits:
        raise KeyboardInterrupt
    rows = [
        (_title(name), finding.paper, finding.ours, bool(finding.agrees), finding.reason)
        for name, exhibit in exhibits.items()
        for finding in exhibit.findings
    ]
    findings = pd.DataFrame(rows, columns=_COLUMNS).set_index("exhibit").astype({"agrees": bool})
    agreeing = int(findings["agrees"].sum())
    setting = f"seed {seed}; {scenarios} scenarios for Tables 8 and 9, and {solves.few} elsewhere"
    differences = (
        f"{exhibit}. Paper: {row['paper']}. Ours: {row['ours']}. {row['why']}"
        for exhibit, row in findings[~findings["agrees"]].iterrows()
    )
    study = Study(
        title=f"The paper's section 6, computed afresh ({setting})",
        numbers={"statements": len(findings), "agreeing": agreeing, "scenarios": scenarios, "seed": seed},
        tables={"findings": findings, **{name: exhibit.table for name, exhibit in exhibits.items()}},
        notes=(f"{agreeing} of {len(findings)} statements agree.", *runner.caveats, *differences),
        status=runner.status,
    )
    verdict = study.notes[0]
    if stop.has_heard:
        study = cut_short(study, f"{len(exhibits)} of {len(names)} tables and figures")
        verdict = f"{study.notes[0]} {verdict}"
    if launched_as()[0] == 0:
        runner.say("drawing the figures", at_once=True)
        with interrupts.finishing(), data.staged_folder(out) as folder:
            study._write(folder)
            _write_page(folder, exhibits, setting=setting, verdict=verdict, caveats=runner.caveats)
    return study


def _title(name: str) -> str:
    return name.replace("table", "Table ").replace("figure", "Figure ")


def _write_page(folder: Path, exhibits: dict[str, Exhibit], **lead: object) -> None:
    """Write each figure, and index.html with all of them inside it."""
    images = {}
    for name, exhibit in exhibits.items():
        if exhibit.figure:
            write_png(exhibit.figure, path := folder / f"{name}.png")
            images[name] = base64.b64encode(path.read_bytes()).decode()
    text = page.render("paper.html", exhibits=exhibits, images=images, title_of=_title, close=CLOSE, **lead)
    (folder / "index.html").write_text(text, encoding="utf-8")
