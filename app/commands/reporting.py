"""How commands hand over their answers: on stdout, and under --out."""

import argparse
import math
import sys
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

import epistock
from epistock.commands.arguments import input_paths, keywords
from epistock.model.errors import InputError
from epistock.solvers.parallel.communicator import world

SECONDS_AFTER_INTERRUPT = 1.5
"""How long the slow files of --out may take once the user has asked to stop."""


def hand_over(
    arguments: argparse.Namespace,
    function: Callable[..., Any],
    save: Callable[[Any, str, list[Path]], str | None],
    files: Iterable[str] = (),
) -> int:
    """Call `function` with the flags, show and save its answer, and return the exit status.

    `save(answer, out, inputs)` writes these `files`, and may return a warning.
    """
    from epistock import data
    from epistock.record import to_json

    out = arguments.out
    inputs = input_paths(arguments)
    given = keywords(arguments)
    if out:
        data.check_destination(out, inputs, () if out.lower().endswith(".xlsx") else files)
    with redirect_stdout(sys.stderr):  # whatever a user's model prints must not spoil the JSON
        answer = function(**given)
    if world().rank == 0:
        try:
            warning = out and save(answer, out, inputs)
        finally:  # a full disk should not cost the user the answer
            print(to_json(answer.to_dict()) if arguments.json else answer)
        if warning or (out and not arguments.quiet):
            print(warning or f"Written to {out}", file=sys.stderr)
    is_whole = getattr(answer, "status", "optimal") in ("optimal", "feasible")  # a policy claims no optimum
    return 0 if is_whole else 1


def hand_over_result(arguments: argparse.Namespace, function: Callable[..., "epistock.Result"]) -> int:
    """Run `solve` or `evaluate` and print its result. Save the plan whatever happens, and the rest as time allows."""
    from epistock.output import FILES, holds_result, save_parts
    from epistock.solvers.core.deadline import Deadline

    unsaved: list[epistock.Result] = []

    def save_plan(first: "epistock.Result") -> None:
        with suppress(InputError):  # the last save reports it, after the answer is printed
            save_parts(first, Path(arguments.out), input_paths(arguments), Deadline(0))

    def on_plan(first: "epistock.Result") -> None:
        # Earlier results stay whole until all of the new ones are written, since that may fail.
        if holds_result(Path(arguments.out)):
            unsaved.append(first)
        else:
            save_plan(first)

    def compute(**given: Any) -> "epistock.Result":
        if not arguments.out:  # Only --out shows deliveries, so only then are they worth making fair.
            return function(fair=False, **given)
        try:
            return function(fair=not arguments.no_fair, on_plan=on_plan, **given)
        except BaseException:
            if unsaved:
                save_plan(unsaved[0])
            raise

    def save(result: "epistock.Result", out: str, inputs: list[Path]) -> str | None:
        missing = save_parts(result, Path(out), inputs, Deadline(_seconds_left(result)))
        if result.objective is None:
            return f"There is no plan. The run's status is written to {out}." if missing else None
        if missing:
            return (
                f"The plan is saved in {out}, but there was no time for {' or '.join(missing)}. "
                "`epistock evaluate` with that plan and --out writes them."
            )
        return None

    return hand_over(arguments, compute, save, ("result.json", *FILES))


def _seconds_left(result: "epistock.Result") -> float:
    """A run may end up to 2 s or 10% after its time limit, and 2 s after Ctrl-C."""
    limit = float(result.settings["time_limit"] if result.settings["time_limit"] is not None else math.inf)
    left = limit + max(2.0, limit / 10) - result.seconds["total"] - 0.2
    return min(left, SECONDS_AFTER_INTERRUPT) if result._was_interrupted else left
