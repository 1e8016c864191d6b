"""Write a case's scenarios to a file: drawn, read from a forecast, or reduced to fewer."""

import argparse

from epistock.commands.arguments import add_flags, add_model_arguments, add_solver_arguments, keywords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        required=True,
        metavar="FILE",
        help="the scenario file to write: .csv or .xlsx, or for a model without patients .smps",
    )
    parser.add_argument(
        "--reduce",
        type=int,
        metavar="N",
        help="keep N scenarios, and solve to see what that changes in the plan's cost",
    )
    add_flags(parser, "--quiet")
    add_model_arguments(parser)
    add_solver_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from epistock.epidemics import posed_scenarios

    problem, effect = posed_scenarios(out=arguments.out, **keywords(arguments))
    if summary := f"{problem.assumptions} {effect}".strip():
        print(summary)
    print(f"Written to {arguments.out}")
    return 0
