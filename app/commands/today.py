"""Say what to order and what to send where today, given the patients so far."""

import argparse

import epistock
from epistock.commands.reporting import hand_over
from epistock.commands.simulate import add_policy_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--observed", required=True, metavar="FILE", help="the patients from the first day up to today"
    )
    parser.add_argument(
        "--delivered",
        metavar="FILE",
        help="what was really delivered, like deliveries.csv (without it, what the policy would have sent)",
    )
    add_policy_arguments(parser, "today's tables")


def run(arguments: argparse.Namespace) -> int:
    from epistock.daily.instructions import FILES

    return hand_over(arguments, epistock.today, epistock.save, FILES)
