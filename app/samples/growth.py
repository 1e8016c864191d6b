"""`scenarios="auto"`: enlarge the sample until more scenarios would hardly improve the plan.

A plan for n scenarios costs about c / n more than the best plan for their whole distribution. Subsampling measures
c: a plan for one of K parts of the sample costs (K - 1) c / n more on the whole sample than its optimum does.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epistock.model.errors import check_number
from epistock.model.two_stage.problem import Problem
from epistock.samples.side_solves import SideSolves, side_solves
from epistock.solvers import solve as solving
from epistock.solvers.core.deadline import DeadlineError
from epistock.solvers.core.warm_start import WarmStart
from epistock.solvers.result import Result
from epistock.studies.wording import percent

TARGET = 0.01
"""The excess cost at which the sample is large enough, as a share of the objective."""

_PARTS = 5
"""With four, rare epidemics that a whole sample lacks ended the growth too soon in 4% of trials, and now in 1%."""
_ROUGH_GAP = 1e-3
"""A tenth of the target is accurate enough until the sample is chosen."""
_LEAST_GROWTH = 2
_MOST_GROWTH = 4
_MARGIN = 1.2
"""The next sample aims this far past the target, since its estimate will be noisy too."""
_MOST_SCENARIOS = 100_000
_MOST_NUMBERS = 200_000_000
"""The limit on the second-stage variables of all scenarios, for the sake of memory."""
_TIME_SHARE = 0.5
"""The rest of a time limit is for closing the gap, the check and the files."""

_OBSTACLES = {
    "time_limit": "time ran out",
    "interrupted": "the run was interrupted",
    "size_limit": "a larger sample would be too large",
    "unsolved": "this one could not be solved",
}


@dataclass(eq=False)
class Growth:
    """How the sample grew."""

    status: str = "reached"
    """reached, time_limit, interrupted, size_limit or unsolved."""
    excess: float | None = None
    """The last estimate of how much more the plan costs than the best for the distribution, as a share."""
    sizes: list[int] = field(default_factory=list)
    """The sizes of the samples that were solved."""

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {"status": self.status, "excess": self.excess, "target": TARGET, "sizes": self.sizes}

    def __str__(self) -> str:
        sample = "The first sample was kept"
        if len(self.sizes) > 1:
            sample = f"The sample grew to {self.sizes[-1]:,} scenarios"
        if self.status == "reached":
            return f"{sample}, and the plan's estimated excess cost is below {TARGET:.0%}."
        stop = f"{sample}, but {_OBSTACLES[self.status]}."
        if self.excess is None or math.isinf(self.excess):
            return f"{stop} The plan's excess cost is unknown, and may be well above {TARGET:.0%}."
        return (
            f"{stop} The last estimate of the excess cost was {percent(self.excess)}, not below {TARGET:.0%}."
        )


class _Sample:
    """The largest sample that was solved, with its rough solution."""

    def __init__(self, problem: Problem, settings: Mapping[str, Any]) -> None:
        self.problem = problem
        self.rough: Result | None = None
        self.start = WarmStart()
        self.growth = Growth()
        options = settings["options"]
        if isinstance(options, Mapping):  # a checkpoint belongs to one sample
            options = {name: value for name, value in options.items() if name != "checkpoint"}
        gap = max(check_number("gap", settings["gap"], 0), _ROUGH_GAP)
        self._settings = {"solver": settings["solver"], "gap": gap, "options": options}

    def grow(self, side: SideSolves) -> str:
        """Solve ever larger samples. Returns why it stopped."""
        problem = self.problem
        while True:
            count = len(problem.scenario_names)
            side.run.activity = f"solving a sample of {count:,} scenarios"
            start = replace(self.start)
            rough = side.solve(problem, warm_start=start, **self._settings)
            self.problem = problem
            self.start = start
            self.rough = rough
            self.growth.sizes.append(count)
            if rough.objective is None or rough.status == "iteration_limit":
                return "unsolved"
            start.plan = rough.first_stage.to_numpy()

            side.run.activity = f"estimating whether {count:,} scenarios are enough"
            self.growth.excess = excess = self._excess(rough, side)
            if excess < TARGET:
                return "reached"
            factor = math.ceil(np.clip(_MARGIN * excess / TARGET, _LEAST_GROWTH, _MOST_GROWTH))
            most = min(_MOST_SCENARIOS, _MOST_NUMBERS // max(problem.form.recourse_size, 1))
            factor = min(factor, most // count)
            if factor < _LEAST_GROWTH:
                return "size_limit"
            assert problem.draw
            problem = side.redraw(problem, replace(problem.draw, count=factor * count))

    def _excess(self, whole: Result, side: SideSolves) -> float:
        """The estimate from the worst part's plan. Their mean would be right on average, and so often too low."""
        problem = whole.problem
        _ = problem.form  # the parts share it
        assert whole.objective is not None
        judge = at_its_prices(whole)

        def cost_of(found: Result) -> float:
            if found.objective is None:
                return math.inf
            return _minimised(side.evaluate(judge, found.first_stage.to_numpy(), gap=_ROUGH_GAP, fair=False))

        settings = dict(self._settings)
        if whole.solvers_tried == ("benders",):  # it starts from the plan, so it suits small parts too
            settings["solver"] = "benders"
        least = _minimised(whole) if judge is problem else cost_of(whole)
        worst = least
        for members in np.array_split(np.arange(len(problem.scenario_names)), _PARTS):
            part = problem.reweighted(members, np.full(len(members), 1 / len(members)))
            worst = max(worst, cost_of(side.solve(part, warm_start=WarmStart(self.start.plan), **settings)))
            if worst == math.inf:
                return worst
        return (worst - least) / max(1.0, abs(whole.objective)) / (_PARTS - 1)


def at_its_prices(best: Result) -> Problem:
    """The problem on which to compare plans. A service level is priced, or a plan could save by missing it."""
    return Problem.priced(best.problem, best._multipliers)


def solve_growing(problem: Problem, spent: float, settings: Mapping[str, Any]) -> Result:
    """Choose the sample, and solve it with the `settings` of `solve`. This is collective."""
    sample = _Sample(problem, settings)
    with side_solves(settings, spent, _TIME_SHARE) as side:
        try:
            sample.growth.status = sample.grow(side)
        except DeadlineError as error:
            sample.growth.status = error.reason
    grown = side.run.elapsed
    result = None
    if sample.growth.status != "interrupted":
        try:
            result = solving.solve(sample.problem, spent=grown, warm_start=sample.start, **settings)
        except KeyboardInterrupt:
            result = None
    result = _better(result, sample.rough, settings)
    seconds = {"build": spent, "growth": grown - spent, "total": side.run.elapsed}
    seconds["build"] = max(spent, result.seconds["build"] - seconds["growth"])
    return replace(result, growth=sample.growth, seconds=result.seconds | seconds)


def _better(final: Result | None, rough: Result | None, settings: Mapping[str, Any]) -> Result:
    """The final result, unless it was stopped before it had caught up with the rough one. None was interrupted."""
    if rough is None or rough.objective is None:
        if final is None:
            raise KeyboardInterrupt
        return final
    if final and (final.status == "optimal" or _minimised(final) <= _minimised(rough)):
        return final
    status = final.status if final else "interrupted"
    is_optimal = rough.gap is not None and rough.gap <= settings["gap"]
    return replace(
        rough,
        status="optimal" if is_optimal else status,
        settings=rough.settings | {name: settings[name] for name in ("gap", "time_limit", "fair")},
        _was_interrupted=status == "interrupted",
    )


def _minimised(result: Result) -> float:
    if result.objective is None:
        return math.inf
    return result.objective if result.sense == "min" else -result.objective
