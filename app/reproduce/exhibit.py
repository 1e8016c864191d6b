"""A reproduced table or figure of the paper, and the solves that all of them share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epistock import cases
from epistock.model.medical.instance import Instance
from epistock.model.two_stage.problem import Problem
from epistock.reproduce.published import CASES
from epistock.solvers.result import Result
from epistock.studies.runner import Runner
from epistock.studies.sweep import TABLE_10

CLOSE = 0.05
"""Where the paper calls amounts close, similar or stable, they may differ by this share of the largest."""

OTHER_DRAW = "The paper's scenarios are not published, so ours are a different draw."

ALGORITHM_1: dict[str, Any] = {"preset": "paper"}
"""The options of `phm`."""

SMALL_SAMPLE = 20
"""The scenarios of sections 6.4 and 6.5."""
_TIGHT_GAP = 1e-9
"""A gap this tight settles the stocks as well as their cost."""


@dataclass(frozen=True)
class Finding:
    """A statement of the paper, what we measure, and whether the two agree."""

    paper: str
    ours: str
    agrees: bool
    why: str = ""
    """The cause of a difference, as far as it is shown."""

    @property
    def reason(self) -> str:
        """The explanation of the difference, or an empty string if the two agree."""
        return "" if self.agrees else self.why or "We do not know why."


@dataclass(frozen=True, eq=False)
class Exhibit:
    """A table or figure. `table` sets the paper's numbers beside ours, or holds those behind the figure."""

    title: str
    findings: list[Finding]
    table: pd.DataFrame
    figure: Figure | None = None
    note: str = ""


def compared(rows: dict[Any, tuple[float, float]], *levels: str) -> pd.DataFrame:
    """Pairs of the paper's number and ours, with their difference."""
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows)), ["paper", "ours"], dtype=float)
    table["difference"] = table["ours"] - table["paper"]
    table["difference_share"] = table["difference"] / table["paper"]
    return table.rename_axis(list(levels))


@dataclass(eq=False)
class Solves:
    """Each problem of section 6 is solved once, when first asked for."""

    runner: Runner
    scenarios: int
    """The number of scenarios for Tables 8 and 9."""
    seed: int
    _kept: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def few(self) -> int:
        """The number of scenarios for everything else."""
        return min(self.scenarios, SMALL_SAMPLE)

    def case(self, name: str) -> Instance:
        """Case 1 to Case 3, Equal for Table 12, or a name such as "Backlog Case 1" for Figures 15 and 16."""
        if name == "Equal":
            base = self.case("Case 1")
            return base.replace(reserve_prices=np.tile(base.reserve_prices[0], (len(base.hospitals), 1)))
        if name.startswith("Backlog"):
            base = self.case(name.removeprefix("Backlog "))
            return cases.load("wuhan-backlog").replace(penalties=base.penalties)
        case = self._once(name, lambda: cases.load(CASES[name]))
        return case.replace(
            hospital_names=map(" ".join, zip(case.hospitals, case.hospital_names, strict=True))
        )

    def optimum(self, name: str, scenarios: int | str, fair: bool = False) -> Result:
        """The certified optimum."""
        return self._once((name, scenarios, fair), lambda: self.solve(self.case(name), scenarios, fair=fair))

    def algorithm_1(self, name: str, scenarios: int | str) -> Result:
        """Where the paper's own method stops, with the paper's parameters."""

        def run() -> Result:
            # A separate runner, so that this method's expected lack of a certificate is no caveat of the study.
            runner = replace(self.runner, solver="phm", options=ALGORITHM_1)
            problem = self._problem(self.case(name), scenarios)
            # One iteration first, so that no timed run includes compiling or loading the kernel.
            self._once("warm", lambda: runner.solve(problem, options={**ALGORITHM_1, "max_iterations": 1}))
            self.runner.say(f"Algorithm 1 on {name}, scenarios: {scenarios}")
            return runner.plan(problem)

        return self._once((name, scenarios, "phm"), run)

    def budgets(self, name: str) -> dict[str, Result]:
        """The optimum at each level of Table 10."""

        def run() -> dict[str, Result]:
            case = self.case(name).replace(capacities=np.inf)
            results = {}
            for level, limits in TABLE_10.iterrows():
                problem = self._problem(case.replace(storage_limit=limits), self.few)
                # The kernel is loaded anyway.
                results[level] = self.runner.solve(problem, solver="schur", gap=_TIGHT_GAP)
            return results

        return self._once((name, "budgets"), run)

    def solve(self, case: Instance, scenarios: int | str, fair: bool = False) -> Result:
        """The certified optimum of any case."""
        return self.runner.plan(self._problem(case, scenarios), fair)

    def _problem(self, case: Instance, scenarios: int | str) -> Problem:
        return cases.problem(case, scenarios=scenarios, seed=None if scenarios == "nominal" else self.seed)

    def _once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]
