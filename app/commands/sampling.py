"""Tell whether there are enough scenarios: confidence intervals for the optimum and a plan's gap."""

import argparse

import epistock
from epistock.commands.arguments import add_study_arguments
from epistock.commands.reporting import hand_over


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plan", metavar="FILE", help="the plan to judge (the one that solve finds)")
    parser.add_argument(
        "--replications", type=int, default=10, metavar="M", help="fresh samples to solve (10)"
    )
    parser.add_argument(
        "--confidence", type=float, default=0.95, metavar="C", help="the intervals' level (0.95)"
    )
    add_study_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    return hand_over(arguments, epistock.sampling_error, epistock.Study.save)
