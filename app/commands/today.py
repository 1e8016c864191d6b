"""Say what to order and what to move today, given this morning's stock and the patients so far."""

import argparse
from pathlib import Path

import epistock
from epistock.commands.arguments import add_flags, add_model_arguments, add_output_arguments
from epistock.commands.reporting import hand_over


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--observed",
        required=True,
        metavar="FILE",
        help="the patients of the last few days; the last is today",
    )
    parser.add_argument(
        "--stock", metavar="FILE", help="this morning's count, before today's deliveries and use"
    )
    parser.add_argument(
        "--on-order", metavar="FILE", help="the orders on their way: hospital, supply, arrives, units"
    )
    parser.add_argument(
        "--horizon", type=int, metavar="DAYS", help="how far ahead to plan (well past the longest lead time)"
    )
    parser.add_argument(
        "--policy", default="lookahead", metavar="NAME", help="lookahead (the default) or myopic"
    )
    add_flags(parser, "--workers")
    group = parser.add_argument_group("without a count, and with the patients of all days so far")
    group.add_argument("--plan", metavar="FILE", help="a storage.csv or a result.json")
    group.add_argument(
        "--delivered",
        metavar="FILE",
        help="what was really delivered, like deliveries.csv (without it, what the policy would have sent)",
    )
    add_model_arguments(parser)
    add_output_arguments(parser, "today's tables and page")


def run(arguments: argparse.Namespace) -> int:
    from epistock.daily.folder import CARRIED
    from epistock.daily.instructions import FILES
    from epistock.data.tabular.faults import notice

    out = Path(arguments.out or "")
    if arguments.out and arguments.on_order and Path(arguments.on_order) == out / "on_order.csv":
        is_first_day = not (out / "on_order.csv").exists() and not (out / "today.json").exists()
        if is_first_day:
            notice(f"There is no {arguments.on_order} yet, so nothing is taken to be on order.")
            arguments.on_order = None
    carried = [
        name
        for flag, name in zip(("stock", "on_order", "delivered"), CARRIED, strict=True)
        if _is_named(getattr(arguments, flag), out / name)
    ]
    return hand_over(
        arguments, epistock.today, epistock.save, [name for name in FILES if name not in carried]
    )


def _is_named(given: str | None, file: Path) -> bool:
    return given is not None and Path(given).resolve() == file.resolve()
