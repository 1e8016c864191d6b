"""Find the best storage plan, with a certificate."""

import argparse

import epistock
from epistock.commands.arguments import add_model_arguments, add_output_arguments, add_solver_arguments
from epistock.commands.reporting import hand_over_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument(
        "--check",
        type=int,
        metavar="N",
        help="evaluate the plan on N fresh scenarios (with --out, 100 to 4000 by their size); 0 skips it",
    )
    add_solver_arguments(parser)
    add_output_arguments(parser, "the plan, deliveries and report", "--no-fair")


def run(arguments: argparse.Namespace) -> int:
    if arguments.check is None and arguments.out:
        arguments.check = True
    return hand_over_result(arguments, epistock.solve)
