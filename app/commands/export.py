"""Write the problem as an MPS, LP or SMPS file, for any other solver."""

import argparse

import epistock
from epistock.commands.arguments import add_model_arguments, input_paths, model_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="NAME.mps, NAME.lp, or for SMPS NAME.smps or a folder"
    )
    add_model_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from epistock import data

    data.check_destination(arguments.out, input_paths(arguments))
    epistock.export(arguments.case, arguments.out, **model_arguments(arguments))
    print(f"Written to {arguments.out}")
    return 0
