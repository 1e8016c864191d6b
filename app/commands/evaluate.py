"""Give the cost and deliveries of a storage plan of yours."""

import argparse

import epistock
from epistock.commands.arguments import add_flags, add_model_arguments, add_output_arguments
from epistock.commands.reporting import hand_over_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = "a table like storage.csv or first_stage.csv, or a result.json"
    parser.add_argument("--plan", required=True, metavar="FILE", help=text)
    add_flags(parser, "--gap", "--workers")
    add_model_arguments(parser)
    add_output_arguments(parser, "the plan, deliveries and report", "--no-fair")


def run(arguments: argparse.Namespace) -> int:
    return hand_over_result(arguments, epistock.evaluate)
