"""The flags that several commands share, and what they mean in Python's terms."""

import argparse
from pathlib import Path
from typing import Any

from epistock.commands.reading import add_reading_arguments, read_options
from epistock.model.errors import InputError


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """CASE, and the flags that say which problem to pose."""
    parser.add_argument(
        "case",
        nargs="?",
        default="wuhan",
        metavar="CASE",
        help="wuhan (the default), wuhan-case2, wuhan-case3, wuhan-ample, wuhan-backlog, region (made up), farmer, "
        "a case folder, a workbook, a folder of SMPS files, or a Python file with a scenario_creator",
    )
    group = parser.add_argument_group("the problem")
    group.add_argument("--scenarios", metavar="N|FILE|nominal", help="how many to draw (20), or which to use")
    group.add_argument("--seed", type=int, metavar="S", help="the seed of the draw (0)")
    group.add_argument(
        "--band", type=float, metavar="B", help="draw patients within this share of nominal (0.1)"
    )
    group.add_argument(
        "--uncertainty",
        metavar="U",
        help="band (the default) for independent noise, or wave for whole epidemics that vary, "
        "as in wave:size=0.5,timing=7,chance=0.3",
    )
    group.add_argument(
        "--penalty",
        action="append",
        metavar="P",
        help="linear (the default), quadratic, cubic or piecewise:SLOPES:BREAKS; SUPPLY=P sets one supply's",
    )
    group.add_argument("--smoothing", type=float, metavar="MU", help="solve the smooth model (19) at this mu")
    group.add_argument(
        "--budget", type=float, metavar="MONEY", help="the most that stock and warehouses may cost"
    )
    group.add_argument(
        "--risk",
        metavar="cvar:ALPHA:WEIGHT",
        help="give WEIGHT to the mean cost in the worst 1 - ALPHA of the scenarios, as in cvar:0.9:0.5",
    )
    group.add_argument(
        "--set", action="append", metavar="KEY=VALUE", help="one of a Python model file's own settings"
    )
    add_patient_arguments(parser)
    add_reading_arguments(parser)


def add_patient_arguments(parser: argparse.ArgumentParser) -> None:
    """--patients, and the flags that say how to read it."""
    group = parser.add_argument_group("published patients")
    group.add_argument(
        "--patients", metavar="FILE", help="a long table of patients, or a forecast hub's file"
    )
    group.add_argument(
        "--column",
        action="append",
        metavar="ROLE=NAME",
        help="which column holds the hospital, day, patients or patients:CLASS, if the headers do not tell",
    )
    group.add_argument(
        "--stay", type=float, metavar="DAYS", help="the counts are admissions, who stay this long"
    )


def patient_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of those flags."""
    column = _keys_and_values(
        "--column", arguments.column, " The roles are hospital, day, patients and patients:CLASS."
    )
    if len(column) < len(arguments.column or ()):
        raise InputError("--column gives one role twice. For several classes, write patients:CLASS=NAME.")
    return {"patients": arguments.patients, "column": column or None, "stay": arguments.stay}


def model_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `epistock.problem`."""
    scenarios = arguments.scenarios
    if scenarios is not None and scenarios.lstrip("+-").isdecimal():
        scenarios = int(scenarios)
    pairs = [text.rpartition("=") for text in arguments.penalty or ()]
    keywords = {
        "scenarios": scenarios,
        "seed": arguments.seed,
        "band": arguments.band,
        "uncertainty": arguments.uncertainty,
        "penalty": {supply or "*": penalty for supply, _, penalty in pairs} or None,
        "smoothing": arguments.smoothing,
        "budget": arguments.budget,
        "risk": arguments.risk,
        "model_settings": _keys_and_values("--set", arguments.set) or None,
        **patient_arguments(arguments),
        "reading": read_options(arguments),
    }
    return {name: value for name, value in keywords.items() if value is not None}


def add_solver_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags that say how to solve."""
    group = parser.add_argument_group("the solver")
    group.add_argument(
        "--solver", default="auto", metavar="NAME", help="auto, or one that `epistock solvers` lists"
    )
    group.add_argument(
        "--gap", type=float, default=1e-6, metavar="G", help="the relative gap to certify (1e-6)"
    )
    group.add_argument("--time-limit", type=float, metavar="S", help="return the best plan after S seconds")
    group.add_argument("--workers", type=int, metavar="N", help="threads to use (every core)")
    group.add_argument(
        "--option", action="append", metavar="KEY=VALUE", help="one of the solver's own options"
    )


def solver_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `epistock.solve` that are about the solver."""
    options = _keys_and_values("--option", arguments.option, " `epistock solvers` lists the keys.")
    names = "solver", "gap", "time_limit", "workers"
    return {**{name: getattr(arguments, name) for name in names}, "options": options}


def _keys_and_values(flag: str, texts: list[str] | None, advice: str = "") -> dict[str, str]:
    for text in (text for text in texts or () if "=" not in text):
        raise InputError(f"{flag} takes KEY=VALUE, not '{text}'.{advice}")
    return {key.strip(): value for key, value in (text.split("=", 1) for text in texts or ())}


def input_paths(arguments: argparse.Namespace) -> list[Path]:
    """The files and folders that the command reads, which it must never overwrite."""
    named = (getattr(arguments, name, None) for name in ("case", "scenarios", "plan", "patients"))
    return [Path(name) for name in named if name and Path(name).exists()]
