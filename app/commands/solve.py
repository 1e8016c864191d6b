"""Find the best storage plan, with a certificate."""

import argparse

import epistock
from epistock.commands.arguments import add_model_arguments, add_output_arguments, add_solver_arguments
from epistock.commands.reporting import hand_over_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_solver_arguments(parser)
    add_output_arguments(parser, "the plan, deliveries and report", "--no-fair")


def run(arguments: argparse.Namespace) -> int:
    return hand_over_result(arguments, epistock.solve)
