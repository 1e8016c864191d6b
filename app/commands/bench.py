"""Compare solvers under fair rules, with tables and plots.

Runs are saved as they finish, and the same command goes on where the last one stopped.
"""

import argparse
import sys

import epistock
from epistock.commands.arguments import add_flags, keywords
from epistock.model.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "suite",
        metavar="SUITE",
        help="table7, waves, network, large, warehouses, first-stage, penalties, scenarios, hospitals, ranks, "
        "a TOML file, or a folder of SMPS problems",
    )
    parser.add_argument("--out", metavar="DIR", help="the results folder (bench-SUITE)")
    parser.add_argument("--quick", action="store_true", help="the suite's short version, as table7 has")
    add_flags(parser, "--quiet")
    group = parser.add_argument_group("what to run")
    for flag, text in (
        ("--only", "run only this solver or problem"),
        ("--redo", "replace this solver's or problem's saved runs"),
    ):
        group.add_argument(flag, action="append", metavar="LABEL", help=f"{text}; may be repeated")
    group.add_argument("--sizes", metavar="N,N", help="run only these of the suite's sizes")
    group.add_argument("--max-runs", type=int, metavar="N", help="stop after N runs")
    group.add_argument("--redraw", action="store_true", help="run nothing: tables and plots from saved rows")
    group = parser.add_argument_group("in place of the suite's rules")
    group.add_argument("--time-limit", type=float, metavar="S", help="seconds a run")
    group.add_argument("--repeats", type=int, metavar="N", help="how often a short run is made")
    group.add_argument("--no-skip", action="store_true", help="run larger sizes even after a time-out")


def run(arguments: argparse.Namespace) -> int:
    sizes = [] if arguments.sizes is None else arguments.sizes.split(",")
    if not all(size.strip().isdecimal() for size in sizes):
        raise InputError(f"--sizes takes whole numbers, as in --sizes 20,200, not '{arguments.sizes}'.")
    if arguments.redraw and arguments.redo:
        raise InputError("--redraw runs nothing, so it cannot go with --redo. Leave one out.")
    given = keywords(arguments)
    given["sizes"] = [int(size) for size in sizes]
    if given.pop("redraw"):
        given["max_runs"] = 0
    if given.pop("no_skip"):
        given["skip_after_limit"] = False
    comparison = epistock.bench(out=arguments.out, **given)
    print(comparison, end="")
    if not arguments.quiet:
        print(f"Written to {comparison.folder}", file=sys.stderr)
    return 0
