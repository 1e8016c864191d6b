"""Write the problem as an MPS, LP or SMPS file, for any other solver."""

import argparse

import epistock
from epistock.commands.arguments import add_model_arguments, input_paths, keywords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="NAME.mps, NAME.lp, or for SMPS NAME.smps or a folder"
    )
    add_model_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    epistock.data.check_destination(arguments.out, input_paths(arguments))
    epistock.export(path=arguments.out, **keywords(arguments))
    print(f"Written to {arguments.out}")
    return 0
