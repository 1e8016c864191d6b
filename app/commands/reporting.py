"""How `solve` and `evaluate` hand over a result: on stdout, and under --out."""

import argparse
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import TYPE_CHECKING

from epistock.commands.arguments import input_paths

if TYPE_CHECKING:
    from epistock.solvers.result import Result


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    """--out, --json and their companions."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "--out", metavar="DIR", help="write the plan, deliveries and report here, or to NAME.xlsx"
    )
    group.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")
    group.add_argument("--no-fair", action="store_true", help="keep the solver's own deliveries under --out")
    group.add_argument("--quiet", action="store_true", help="show no progress")


def report(arguments: argparse.Namespace, compute: Callable[..., "Result"]) -> int:
    """Call `compute(fair=..., progress=...)`, show and save its result, and return the exit status."""
    from epistock import data
    from epistock.output import TABLES, save
    from epistock.record import to_json
    from epistock.solvers.parallel.communicator import world

    if arguments.out:
        files = () if arguments.out.lower().endswith(".xlsx") else [f"{name}.csv" for name in TABLES]
        data.check_destination(arguments.out, input_paths(arguments), files)
    with redirect_stdout(sys.stderr):  # whatever a user's model prints must not spoil the JSON
        # Only --out shows deliveries, so only then are they worth making fair.
        result = compute(fair=bool(arguments.out) and not arguments.no_fair, progress=not arguments.quiet)
    if world().rank == 0:
        try:
            if arguments.out:
                save(result, arguments.out, input_paths(arguments))
        finally:  # a full disk should not cost the user the answer
            print(to_json(result.to_dict()) if arguments.json else result)
        if arguments.out and not arguments.quiet:
            print(f"Written to {arguments.out}", file=sys.stderr)
    return 0 if result.status == "optimal" else 1
