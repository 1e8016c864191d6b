"""`check=N`: evaluate a plan on scenarios that it was not chosen on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epistock.data.tabular.faults import notice
from epistock.model.arrays import Array
from epistock.model.errors import InputError, SolverError, check_count
from epistock.model.two_stage.drawing import Draw
from epistock.model.two_stage.problem import Feature, Problem
from epistock.report.outcomes import Outcomes
from epistock.samples.flattery import flattery
from epistock.samples.side_solves import SideSolves, side_solves
from epistock.solvers.core.deadline import DeadlineError
from epistock.solvers.core.evaluation import KERNEL_FROM, network_obstacle
from epistock.solvers.parallel.communicator import world
from epistock.solvers.result import Result
from epistock.studies.wording import amount, chance, listed, rounded

_FRESH_STREAM = 0x66726573
"""It keeps the check's seeds apart from those that users type."""
_FIRST_NUMBERS = 2 * KERNEL_FROM
_FIRST_FEW = 10
"""Batches double, so that a short time limit still gives an estimate. The first has this many second-stage
variables, or with integers among them this many scenarios."""
_BATCH_NUMBERS = 10_000_000
_DRAW_NUMBERS = 50_000_000
"""The most second-stage variables that are evaluated at once, and compiled at once."""
_TIME_SHARE = 0.5
"""The rest of the time that is left is for the files."""

_USUAL_COUNT = 1000
_QUICK_COUNT = 4000
_QUICK_WIDTH = 1000
"""Networks with fewer second-stage variables are quick to solve. Where rare epidemics make most of the cost, the
95% interval from 1000 of them held it in 82% of trials, and that from 4000 in 94%."""
_SLOW_COUNT = 100
_USUAL_NUMBERS = 15_000_000
"""Wide scenarios get a shorter check, of about this many second-stage variables. It would outlast the solve."""
_PRICED_PASSES = 5
"""The search for the price of a service level solves each scenario about this often."""

_STOPS = {
    "time_limit": "the time limit came",
    "interrupted": "the run was interrupted",
    "unsolved": "the next ones could not be solved",
}


@dataclass(frozen=True, eq=False)
class Fresh:
    """A plan on independent draws from the distribution of its own scenarios."""

    status: str
    """complete, time_limit, interrupted or unsolved, or infeasible if the plan is so in a fresh scenario."""
    asked: int
    own: Outcomes = field(repr=False)
    outcomes: Outcomes | None = field(repr=False)
    """None if there are too few to estimate anything."""

    @property
    def scenarios(self) -> int:
        """How many the figures rest on."""
        return len(self.outcomes.probability) if self.outcomes else 0

    @property
    def objective(self) -> float | None:
        """The plan's objective on them."""
        return self.outcomes.objective if self.outcomes else None

    @property
    def standard_error(self) -> float | None:
        """The standard error of `objective`."""
        return self.outcomes.standard_error if self.outcomes else None

    @property
    def runs_out(self) -> dict[str, float]:
        """Each supply's chance of running out."""
        outlooks = self.outcomes.outlooks if self.outcomes else []
        return {each.name: float(each.runs_out.mean()) for each in outlooks}

    @property
    def service(self) -> dict[str, dict[str, float]]:
        """For each supply with a service level, the `level` and what is `reached`. That may be less."""
        outlooks = self.outcomes.outlooks if self.outcomes else []
        return {each.name: {"level": each.level, "reached": each.reached} for each in outlooks if each.level}

    @property
    def flattery(self) -> str:
        """A warning if the plan looks better on its own scenarios than on these, or else an empty text."""
        return flattery(self.own, self.outcomes) if self.outcomes else ""

    @property
    def caveat(self) -> str:
        """What went otherwise than asked, or ""."""
        if self.status == "complete":
            return ""
        if self.status == "infeasible":
            return "The plan is infeasible in a fresh scenario, so it has no expected cost. Plan on more scenarios."
        return f"The check ended after {self.scenarios:,} of {self.asked:,} fresh scenarios: {_STOPS[self.status]}."

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        names = "scenarios", "objective", "standard_error", "runs_out", "status", "asked"
        if self.service:
            return {name: getattr(self, name) for name in (*names, "service")}
        return {name: getattr(self, name) for name in names}

    def __str__(self) -> str:
        sentences = []
        if self.objective is not None and self.standard_error is not None:
            sentences.append(
                f"On {self.scenarios:,} fresh scenarios the objective is {amount(self.objective)}, "
                f"with a standard error of {rounded(self.standard_error, 2)}."
            )
        if chances := [f"{chance(value)} for {name}" for name, value in self.runs_out.items() if value]:
            sentences.append(f"The chance of running out is {listed(chances)}.")
        if levels := [f"{each['reached']:.2%} for {name}" for name, each in self.service.items()]:
            sentences.append(f"The service levels reached are {listed(levels)}.")
        return " ".join(filter(None, [*sentences, self.caveat, self.flattery]))


def check_request(check: object, problem: Problem) -> None:
    """Refuse a check that cannot be made, before any time goes into solving."""
    if isinstance(check, bool) or not check_count("check", check, 0):
        return
    if check == 1:
        raise InputError("check needs at least 2 scenarios to tell its sampling error. Try 1000.")
    if problem.scenario_names and problem.draw is None:
        raise InputError(
            f"check draws fresh scenarios, and those of '{problem.name}' are given. Leave it out, ask for a "
            "number of scenarios, or evaluate the plan on another file of them."
        )


def checked(result: Result, check: int | bool, settings: Mapping[str, Any]) -> Result:
    """`result` with its check, if it has a plan and drawn scenarios. This is collective."""
    if result.objective is None or result.problem.draw is None:
        return result
    with side_solves(settings, result.seconds["total"], _TIME_SHARE) as side:
        if any(world().gather(result._was_interrupted)):
            side.run.interrupt()
        asked = _usual_count(result.problem) if check is True else int(check)
        status, batches = _evaluate(result, asked, side)
        own = Outcomes.of(result)
    fresh = Fresh(status, asked, own, Outcomes.joined(batches) if batches else None)
    seconds = {"check": side.run.elapsed - result.seconds["total"], "total": side.run.elapsed}
    is_interrupted = status == "interrupted" or side.run.interrupted
    return replace(result, fresh=fresh, seconds=result.seconds | seconds, _was_interrupted=is_interrupted)


def _evaluate(result: Result, asked: int, side: SideSolves) -> tuple[str, list[Outcomes]]:
    """The status of the check, and the batches that count."""
    plan = result.first_stage.to_numpy()
    settings = {name: result.settings[name] for name in ("gap", "fair")}
    batches: list[Outcomes] = []
    done = 0
    side.run.activity = f"checking the plan on {asked:,} fresh scenarios"
    try:
        for batch in _batches(result, plan, asked, side):
            found = side.evaluate(batch, plan, **settings)
            if found.objective is None:
                return ("infeasible", []) if found.status == "infeasible" else ("unsolved", batches)
            batches.append(Outcomes.of(found))
            done += len(batch.probability)
            side.run.activity = f"checking the plan on fresh scenarios, {done:,} of {asked:,} done"
    except DeadlineError as error:
        return error.reason, batches
    except (InputError, SolverError) as error:  # the plan itself is sound, and must still be returned
        notice(f"The check could not go on. {error}")
        return "unsolved", batches
    return "complete", batches


def _batches(result: Result, plan: Array, asked: int, side: SideSolves) -> Iterator[Problem]:
    """The fresh scenarios. They are independent even if the plan's were stratified, so their error is known."""
    problem = result.problem
    assert problem.draw
    width = max(problem.form.recourse_size, 1)
    first = _FIRST_FEW if Feature.INTEGER_RECOURSE in problem.features else _FIRST_NUMBERS // width
    per_draw = max(_DRAW_NUMBERS // width, 2)
    for number, done in enumerate(range(0, asked, per_draw)):
        seed = np.random.SeedSequence([_FRESH_STREAM, problem.draw.seed, number]).generate_state(1, np.uint64)
        sample = side.redraw(problem, Draw(min(asked - done, per_draw), int(seed[0])), plan)
        left = np.arange(len(sample.probability))
        while len(left):
            size = max(min(max(done, first), _BATCH_NUMBERS // width), 2)
            if problem.form.expected:  # a service level holds over all scenarios, so they stay together
                size = len(left)
            members, left = np.split(left, [size])
            yield sample.reweighted(members, np.full(len(members), 1 / len(members)))
            done += len(members)


def _usual_count(problem: Problem) -> int:
    """The length of a check. It is never below the plan's own count, whose figures would be the more exact."""
    width = problem.form.recourse_size
    passes = _PRICED_PASSES if problem.form.expected else 1
    affordable = round(_USUAL_NUMBERS // max(width * passes, 1), -2)
    usual = min(max(affordable, _SLOW_COUNT), _USUAL_COUNT)
    if Feature.INTEGER_RECOURSE in problem.features:
        usual = _SLOW_COUNT
    elif width < _QUICK_WIDTH and not problem.form.convex and not network_obstacle(problem):
        usual = _QUICK_COUNT
    return max(usual, len(problem.scenario_names))
