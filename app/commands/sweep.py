"""Solve at several values of a parameter, with cost and fairness side by side."""

import argparse
import re
from contextlib import suppress

import epistock
from epistock.commands.arguments import add_study_arguments
from epistock.commands.reporting import hand_over


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--over",
        default="budget",
        metavar="NAME",
        help="budget (of storage; the default), money (--budget), risk_weight, penalty, smoothing, scenarios, "
        "seed, band, uncertainty, or a table of the case such as purchase_limits; purchase_limits:drugs changes "
        "one supply, hospital, warehouse or day of it",
    )
    parser.add_argument(
        "--values",
        nargs="+",
        type=_typed,
        metavar="V",
        help="numbers, multiples such as 1.5x, or penalties; a budget is u1 to u10 (the paper's Table 10) "
        "or a share of the need such as 25%%; money is an amount, or a share of what is spent without a budget",
    )
    add_study_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    return hand_over(arguments, epistock.sweep, epistock.Study.save)


def _typed(text: str) -> int | float | str:
    if re.fullmatch(r"[\d.x%]+(,[\d.x%]*)+", text):
        raise argparse.ArgumentTypeError(f"'{text}' has a comma. Write values as in --values 0.5 5000")
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text
