"""Give the value of the stochastic solution (VSS) and of perfect information (EVPI).

Both are small differences between large costs, so the gap is 1e-8, or 1e-4 with integer variables.
"""

import argparse

import epistock
from epistock.commands.arguments import add_study_arguments
from epistock.commands.reporting import hand_over


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    parser.set_defaults(gap=None)
    parser._option_string_actions["--gap"].help = "the relative gap to certify (1e-8, or 1e-4 with integers)"


def run(arguments: argparse.Namespace) -> int:
    return hand_over(arguments, epistock.value, epistock.Study.save)
