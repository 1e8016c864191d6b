"""How the commands that run a study hand it over: on stdout, and under --out."""

import argparse
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epistock.commands.arguments import (
    add_model_arguments,
    add_solver_arguments,
    input_paths,
    model_arguments,
    solver_arguments,
)

if TYPE_CHECKING:
    from epistock.studies.study import Study


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    """The problem, the solver and the output."""
    add_model_arguments(parser)
    add_solver_arguments(parser)
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="DIR", help="write the tables and figures here, or to NAME.xlsx")
    group.add_argument("--json", action="store_true", help="print one JSON object in place of the tables")
    group.add_argument("--quiet", action="store_true", help="show no progress")


def study_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords that every study shares with `epistock.solve`."""
    return {**model_arguments(arguments), **solver_arguments(arguments), "progress": not arguments.quiet}


def present(arguments: argparse.Namespace, compute: Callable[[], "Study"]) -> int:
    """Call `compute`, show and save its study, and return the exit status."""
    from epistock import data
    from epistock.record import to_json

    inputs = input_paths(arguments)
    inputs += [Path(name) for name in [getattr(arguments, "deliveries", None)] if name]
    if arguments.out:
        data.check_destination(arguments.out, inputs)
    with redirect_stdout(sys.stderr):  # whatever a user's model prints must not spoil the JSON
        study = compute()
    try:
        if arguments.out:
            study.save(arguments.out, inputs)
    finally:  # a full disk should not cost the user the answer
        print(to_json(study.to_dict()) if arguments.json else study)
    if arguments.out and not arguments.quiet:
        print(f"Written to {arguments.out}", file=sys.stderr)
    return 0 if study.status == "optimal" else 1
