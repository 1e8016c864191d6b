"""Solve at several values of a parameter, with cost and fairness side by side."""

import argparse
from contextlib import suppress

import epistock
from epistock.commands.studying import add_study_arguments, present, study_arguments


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
        metavar="V",
        help="numbers, multiples such as 1.5x, or penalties; a budget is u1 to u10 (the paper's Table 10) "
        "or a share of the need such as 25%%; money is an amount, or a share of what is spent without a budget",
    )
    add_study_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    values = arguments.values and [_typed(text) for text in arguments.values]
    keywords = study_arguments(arguments)
    return present(arguments, lambda: epistock.sweep(arguments.case, arguments.over, values, **keywords))


def _typed(text: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text
