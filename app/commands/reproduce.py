"""Compute the paper's tables and figures afresh, and say where they differ from the published ones."""

import argparse
import sys
from pathlib import Path

import epistock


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
    parser.add_argument("--workers", type=int, metavar="N", help="threads to use (every core)")
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def run(arguments: argparse.Namespace) -> int:
    from epistock.record import to_json

    keywords = {name: getattr(arguments, name) for name in ("only", "scenarios", "seed", "workers")}
    study = epistock.reproduce_paper(arguments.out, progress=not arguments.quiet, **keywords)
    print(to_json(study.to_dict()) if arguments.json else study)
    if not arguments.quiet:
        print(f"Written to {arguments.out}. Open {Path(arguments.out) / 'index.html'}", file=sys.stderr)
    return 0 if study.status == "optimal" else 1
