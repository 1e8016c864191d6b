"""Compute the paper's tables and figures afresh, and say where they differ from the published ones."""

import argparse
import sys
from pathlib import Path

import epistock
from epistock.commands.arguments import add_flags, keywords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="write index.html, tables and figures here"
    )
    parser.add_argument(
        "--only",
        nargs="+",
        metavar="NAME",
        help="table6, table8, table9, table11, table12, figure2 to figure16",
    )
    parser.add_argument(
        "--scenarios",
        type=int,
        default=200,
        metavar="N",
        help="for Tables 8 and 9 (200); the rest use at most 20",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="the seed of the draw (0)")
    add_flags(parser, "--workers", "--json", "--quiet")


def run(arguments: argparse.Namespace) -> int:
    from epistock.record import to_json

    study = epistock.reproduce_paper(arguments.out, **keywords(arguments))
    print(to_json(study.to_dict()) if arguments.json else study)
    if not arguments.quiet:
        print(f"Written to {arguments.out}. Open {Path(arguments.out) / 'index.html'}", file=sys.stderr)
    return 0 if study.status == "optimal" else 1
