"""Run a plan day by day through epidemics that it does not foresee."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import epistock
from epistock.commands.arguments import add_flags, add_model_arguments, add_output_arguments
from epistock.commands.reporting import SECONDS_AFTER_INTERRUPT, hand_over

if TYPE_CHECKING:
    from epistock.daily.simulation import Simulation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--actual", required=True, metavar="FILE", help="a scenario file of what happens")
    add_policy_arguments(parser, "the deliveries and the report")


def add_policy_arguments(parser: argparse.ArgumentParser, written: str) -> None:
    """The flags that `simulate` and `today` share."""
    parser.add_argument("--plan", required=True, metavar="FILE", help="a storage.csv or a result.json")
    parser.add_argument(
        "--policy", default="lookahead", metavar="NAME", help="lookahead (the default) or myopic"
    )
    add_flags(parser, "--workers")
    add_model_arguments(parser)
    add_output_arguments(parser, written)


def run(arguments: argparse.Namespace) -> int:
    from epistock.output import FILES

    return hand_over(arguments, epistock.simulate, _save, ("result.json", *FILES))


def _save(simulation: "Simulation", out: str, inputs: list[Path]) -> str | None:
    from epistock.output import save_parts
    from epistock.solvers.core.deadline import Deadline

    deadline = Deadline(SECONDS_AFTER_INTERRUPT) if simulation.status == "interrupted" else Deadline()
    if missing := save_parts(simulation.result, Path(out), inputs, deadline, simulation):
        return f"The costs are saved in {out}, but there was no time for {' or '.join(missing)}."
    return None
