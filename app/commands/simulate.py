"""Run a plan day by day through epidemics that it does not foresee."""

import argparse
import sys
from pathlib import Path
from typing import Any

import epistock
from epistock.commands.arguments import add_model_arguments, input_paths, model_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--actual", required=True, metavar="FILE", help="a scenario file of what happens")
    add_policy_arguments(parser, "write the deliveries and the report here, or to NAME.xlsx")


def add_policy_arguments(parser: argparse.ArgumentParser, out: str) -> None:
    """The flags that `simulate` and `today` share."""
    parser.add_argument("--plan", required=True, metavar="FILE", help="a table like storage.csv")
    parser.add_argument(
        "--policy", default="lookahead", metavar="NAME", help="lookahead (the default) or myopic"
    )
    parser.add_argument("--workers", type=int, metavar="N", help="threads to use (every core)")
    add_model_arguments(parser)
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="DIR", help=out)
    group.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")
    group.add_argument("--quiet", action="store_true", help="show no progress")


def run(arguments: argparse.Namespace) -> int:
    from epistock.output import FILES

    return hand_over(arguments, epistock.simulate, FILES, actual=arguments.actual)


def hand_over(
    arguments: argparse.Namespace, function: Any, files: tuple[str, ...], **read: str | None
) -> int:
    """Call `function` with the files to `read`, and show and save its answer."""
    from epistock import data
    from epistock.record import to_json

    out, inputs = arguments.out, [*input_paths(arguments), *(Path(name) for name in read.values() if name)]
    if out:
        data.check_destination(out, inputs, () if out.lower().endswith(".xlsx") else files)
    keywords = {"policy": arguments.policy, "workers": arguments.workers, "progress": not arguments.quiet}
    answer = function(arguments.case, arguments.plan, **read, **keywords, **model_arguments(arguments))
    try:
        if out:
            epistock.save(answer, out, inputs)
    finally:  # a full disk should not cost the user the answer
        print(to_json(answer.to_dict()) if arguments.json else answer)
    if out and not arguments.quiet:
        print(f"Written to {out}", file=sys.stderr)
    return 0
