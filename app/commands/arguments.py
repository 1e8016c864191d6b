"""The flags that several commands share. Each flag is named like the keyword that it stands for in Python."""

import argparse
from pathlib import Path
from typing import Any

from epistock.model.errors import InputError

_FLAGS: dict[str, dict[str, Any]] = {
    "--solver": {"default": "auto", "metavar": "NAME", "help": "auto, or one that `epistock solvers` lists"},
    "--gap": {"type": float, "default": 1e-6, "metavar": "G", "help": "the relative gap to certify (1e-6)"},
    "--time-limit": {"type": float, "metavar": "S", "help": "return the best plan after S seconds"},
    "--workers": {"type": int, "metavar": "N", "help": "threads to use (every core)"},
    "--option": {"action": "append", "metavar": "KEY=VALUE", "help": "one of the solver's own options"},
    "--json": {"action": "store_true", "help": "print one JSON object in place of the summary"},
    "--no-fair": {"action": "store_true", "help": "keep the solver's own deliveries under --out"},
    "--quiet": {"action": "store_true", "help": "show no progress"},
}
_FILES = (
    "case",
    "scenarios",
    "plan",
    "patients",
    "deliveries",
    "actual",
    "observed",
    "delivered",
    "stock",
    "on_order",
)


def add_flags(group: argparse._ActionsContainer, *flags: str) -> None:
    """Some of the flags that mean the same in every command."""
    for flag in flags:
        group.add_argument(flag, **_FLAGS[flag])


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
    group.add_argument(
        "--scenarios",
        metavar="N|auto|FILE|nominal",
        help="how many to draw (20), as many as the plan needs, or which to use",
    )
    group.add_argument(
        "--sampling", metavar="HOW", help="random (the default), or stratified to spread the draws evenly"
    )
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
    add_reading_arguments(parser)


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """--patients and how to read it, and one flag for each field of `ReadOptions`."""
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
    group.add_argument(
        "--where",
        action="append",
        metavar="COLUMN=VALUE",
        help="keep the rows with this value, or with one of several if repeated; COLUMN!=VALUE leaves them out",
    )
    group.add_argument("--period", metavar="FIRST..LAST", help="keep these days")
    group.add_argument("--sheet", metavar="NAME", help="the sheet that holds them, in a workbook")
    group = parser.add_argument_group("files that are ambiguous")
    group.add_argument(
        "--encoding", metavar="NAME", help="the code page of files that are not Unicode: cp1252, gb18030, ..."
    )
    group.add_argument(
        "--decimal", metavar="MARK", help="point or comma: the decimal mark, which tells what 1,234 is"
    )
    group.add_argument("--date-order", metavar="ORDER", help="dmy or mdy: which comes first in 01/02/2020")


def add_solver_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags that say how to solve."""
    group = parser.add_argument_group("the solver")
    add_flags(group, "--solver", "--gap", "--time-limit", "--workers", "--option")


def add_output_arguments(parser: argparse.ArgumentParser, written: str, *flags: str) -> None:
    """--out, which receives what is `written`, and its companions."""
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="DIR", help=f"write {written} here, or to NAME.xlsx")
    add_flags(group, "--json", *flags, "--quiet")


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    """The problem, the solver and the output."""
    add_model_arguments(parser)
    add_solver_arguments(parser)
    add_output_arguments(parser, "the tables and figures")


def keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags that have a value, in Python's terms. Those about the output are left to the command."""
    from epistock.data import ReadOptions

    skipped = "run", "parser", "out", "json", "no_fair"
    flags = {name: value for name, value in vars(arguments).items() if name not in skipped}
    if isinstance(count := flags.get("scenarios"), str) and count.lstrip("+-").isdecimal():
        flags["scenarios"] = int(count)
    if texts := flags.get("penalty"):
        pairs = (text.rpartition("=") for text in texts)
        flags["penalty"] = {supply or "*": penalty for supply, _, penalty in pairs}
    if texts := flags.pop("set", None):
        flags["model_settings"] = _keys_and_values("--set", texts)
    if texts := flags.get("column"):
        roles = " The roles are hospital, day, patients and patients:CLASS."
        flags["column"] = _keys_and_values("--column", texts, roles)
        if len(flags["column"]) < len(texts):
            raise InputError("--column gives one role twice. For several classes, write patients:CLASS=NAME.")
    if "encoding" in flags:
        flags["reading"] = ReadOptions(flags.pop("encoding"), flags.pop("decimal"), flags.pop("date_order"))
    if texts := flags.pop("option", None):
        flags["options"] = _keys_and_values("--option", texts, " `epistock solvers` lists the keys.")
    if "quiet" in flags:
        flags["progress"] = not flags.pop("quiet")
    return {name: value for name, value in flags.items() if value is not None}


def _keys_and_values(flag: str, texts: list[str], advice: str = "") -> dict[str, str]:
    malformed = [text for text in texts if "=" not in text]
    if malformed:
        raise InputError(f"{flag} takes KEY=VALUE, not '{malformed[0]}'.{advice}")
    return {key.strip(): value for key, value in (text.split("=", 1) for text in texts)}


def input_paths(arguments: argparse.Namespace) -> list[Path]:
    """The files and folders that the command reads, which it must never overwrite."""
    named = (getattr(arguments, name, None) for name in _FILES)
    return [Path(name) for name in named if name and Path(name).exists()]
