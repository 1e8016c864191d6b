"""Find the best storage plan, with a certificate."""

import argparse
from functools import partial

import epistock
from epistock.commands.arguments import (
    add_model_arguments,
    add_solver_arguments,
    model_arguments,
    solver_arguments,
)
from epistock.commands.reporting import add_output_arguments, report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_solver_arguments(parser)
    add_output_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    keywords = {**model_arguments(arguments), **solver_arguments(arguments)}
    return report(arguments, partial(epistock.solve, arguments.case, **keywords))
