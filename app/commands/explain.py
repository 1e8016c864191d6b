"""Explain the best plan, or yours: its fairness, shadow prices and equilibrium check."""

import argparse
from collections.abc import Sequence
from typing import Any

import epistock
from epistock.commands.arguments import add_study_arguments
from epistock.commands.reporting import hand_over
from epistock.model import interrupts
from epistock.model.errors import InputError

STUDIES = ("fairness", "prices", "equilibrium")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only", action="append", choices=STUDIES, help="run this study alone; may be repeated"
    )
    parser.add_argument("--plan", metavar="FILE", help="explain this plan, a table like storage.csv")
    parser.add_argument(
        "--exact", action="store_true", help="find shadow prices by solving again for each limit"
    )
    parser.add_argument(
        "--deliveries", metavar="FILE", help="check this dispatch for --plan, a table like deliveries.csv"
    )
    add_study_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.deliveries and not (arguments.plan and arguments.only == ["equilibrium"]):
        raise InputError(
            "--deliveries is for the equilibrium check of a plan. Add --only equilibrium --plan FILE."
        )
    if arguments.exact and "prices" not in (arguments.only or STUDIES):
        raise InputError("--exact is about shadow prices. Add --only prices, or leave it out.")
    return hand_over(arguments, _explain, epistock.Study.save)


def _explain(
    case: str,
    exact: bool,
    only: Sequence[str] = (),
    plan: str | None = None,
    deliveries: str | None = None,
    **shared: Any,
) -> "epistock.Study":
    from epistock.studies.equilibrium import obstacle
    from epistock.studies.runner import split_arguments
    from epistock.studies.study import combined, cut_short
    from epistock.studies.wording import described

    runner, model = split_arguments(shared)
    problem = runner.pose(case, model)
    reason = obstacle(problem)
    if reason and "equilibrium" in only:  # said before the solve, which can be long
        raise InputError(reason)
    applies = {"fairness": problem.shortfalls, "prices": True, "equilibrium": not reason}
    wanted = only or [name for name in STUDIES if applies[name]]
    fair = "fairness" in wanted
    result = runner.judge(problem, plan, model.get("reading"), fair) if plan else runner.plan(problem, fair)
    studies = {
        "fairness": lambda: epistock.fairness(result),
        "prices": lambda: epistock.shadow_prices(result, exact, progress=runner.progress),
        "equilibrium": lambda: epistock.equilibrium(result, deliveries, progress=runner.progress),
    }
    finished = {}
    with interrupts.until_interrupted() as stop:
        for name in dict.fromkeys(wanted):
            finished[name] = studies[name]()
    if stop.has_heard and not finished:
        raise KeyboardInterrupt
    study = combined(described(problem), finished.values())
    return cut_short(study, " and ".join(finished)) if stop.has_heard else study
