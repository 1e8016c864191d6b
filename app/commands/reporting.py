"""How `solve` and `evaluate` hand over a result: on stdout, and under --out."""

import argparse
import math
import sys
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from epistock.commands.arguments import input_paths
from epistock.model.errors import InputError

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
    """Call `compute(fair=..., progress=..., on_plan=...)`, show and save its result, and return the exit status."""
    from epistock import data
    from epistock.output import FILES, save_parts
    from epistock.record import to_json
    from epistock.solvers.core.deadline import Deadline
    from epistock.solvers.parallel.communicator import world

    out, inputs, missing = arguments.out, list(input_paths(arguments)), []
    if out:
        data.check_destination(out, inputs, () if out.lower().endswith(".xlsx") else FILES)

    def save_plan(first: "Result") -> None:
        with suppress(InputError):  # the last save reports it, after the answer is printed
            save_parts(first, Path(out), inputs, Deadline(0))

    with redirect_stdout(sys.stderr):  # whatever a user's model prints must not spoil the JSON
        # Only --out shows deliveries, so only then are they worth making fair.
        fair = bool(out) and not arguments.no_fair
        result = compute(fair=fair, progress=not arguments.quiet, on_plan=save_plan if out else None)
    if world().rank == 0:
        try:
            if out:
                missing = save_parts(result, Path(out), inputs, Deadline(_seconds_left(result)))
        finally:  # a full disk should not cost the user the answer
            print(to_json(result.to_dict()) if arguments.json else result)
        if missing:
            print(
                f"The plan is saved in {out}, but there was no time for {' or '.join(missing)}. "
                "`epistock evaluate` with that plan and --out writes them.",
                file=sys.stderr,
            )
        elif out and not arguments.quiet:
            print(f"Written to {out}", file=sys.stderr)
    return 0 if result.status == "optimal" else 1


def _seconds_left(result: "Result") -> float:
    """A run may end up to 2 s or 10% after its time limit, and 2 s after Ctrl-C."""
    limit = float(result.settings["time_limit"] if result.settings["time_limit"] is not None else math.inf)
    left = limit + max(2.0, limit / 10) - result.seconds["total"] - 0.2
    return min(left, 1.5) if result._was_interrupted else left
