"""Give the cost and deliveries of a storage plan of yours."""

import argparse
from functools import partial

import epistock
from epistock.commands.arguments import add_model_arguments, model_arguments
from epistock.commands.reporting import add_output_arguments, report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plan",
        required=True,
        metavar="FILE",
        help="a table like storage.csv or first_stage.csv, or a result.json",
    )
    parser.add_argument(
        "--gap", type=float, default=1e-6, metavar="G", help="the relative gap to certify (1e-6)"
    )
    parser.add_argument("--workers", type=int, metavar="N", help="threads to use (every core)")
    add_model_arguments(parser)
    add_output_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    keywords = {**model_arguments(arguments), "gap": arguments.gap, "workers": arguments.workers}
    return report(arguments, partial(epistock.evaluate, arguments.case, arguments.plan, **keywords))
