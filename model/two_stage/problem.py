"""What every backend is given: a two-stage problem, in whichever form it prefers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import pandas as pd

from epistock.model.arrays import Array
from epistock.model.errors import InputError, unknown
from epistock.model.two_stage.batched import is_feasible
from epistock.model.two_stage.drawing import Draw
from epistock.model.two_stage.expected_rows import RowWords
from epistock.model.two_stage.fingerprint import form_digests
from epistock.model.two_stage.matrix_form import Block, MatrixForm, distinct
from epistock.model.two_stage.network import SecondStage
from epistock.model.two_stage.priced_limits import PricedLimits
from epistock.model.two_stage.risk import RiskMeasure
from epistock.model.two_stage.selection import between, random_numbers
from epistock.model.two_stage.solution import RecourseTable, Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo

    from epistock.model.medical.problem import MedicalProblem


class Feature(StrEnum):
    """What a problem may have beyond the medical LP. Each backend declares which of these it handles."""

    NONLINEAR = "nonlinear or smoothed penalties"
    KINKED = "curves with irregular kinks"
    GENERAL = "changed or other models"
    INTEGER_PLAN = "integer first stage"
    INTEGER_RECOURSE = "integer second stage"
    RISK = "risk measures"
    EXPECTED_ROWS = "service levels or other rows that hold in expectation"


class Shortfalls(NamedTuple):
    """Second-stage columns that measure how well demand is met. They choose among equally cheap solutions."""

    penalised: Array
    """All that are paid for as unmet demand."""
    shortage: Array
    shortage_cells: Array
    surplus: Array
    """All that hold something that is not needed yet."""
    surplus_cells: Array
    demand: Array
    """scenario x cell."""

    def within(self, block: Block) -> "Shortfalls":
        """The shortfalls of a block, by their places among its own columns."""
        own = block.recourse_columns

        def kept(columns: Array, cells: Array) -> tuple[Array, Array]:
            is_own = np.isin(columns, own)
            return np.searchsorted(own, columns[is_own]), cells[is_own]

        penalised, _ = kept(self.penalised, self.penalised)
        shortage = kept(self.shortage, self.shortage_cells)
        surplus = kept(self.surplus, self.surplus_cells)
        return Shortfalls(penalised, *shortage, *surplus, self.demand)


class Words(NamedTuple):
    """What a report calls the two stages."""

    plan: str = "plan"
    recourse: str = "second stage"
    verb: str = "is"
    """The form of "to be" that goes with `recourse`."""


class Problem(ABC):
    """A two-stage stochastic program with finitely many scenarios."""

    name: str
    recipe: dict[str, Any]
    """The source and the arguments from which a problem that is not the medical one can be posed again."""
    risk: RiskMeasure | None = None
    """What is minimised of the total cost. None stands for its expectation."""
    words = Words()
    has_patients = False
    """Whether its scenarios are patients, whose need for supplies the `medical` studies can follow."""
    solves_impossible_scenarios = False
    """Whether a scenario of probability zero still gets its cheapest recourse in a result."""
    may_grow = False
    """Whether its scenarios are only a first sample, which `solve` is to enlarge."""

    @property
    @abstractmethod
    def scenario_names(self) -> tuple[str, ...]:
        """The scenarios' labels."""

    @property
    @abstractmethod
    def probability(self) -> Array:
        """The scenarios' probabilities."""

    @abstractmethod
    def select(self, indices: Array) -> "Problem":
        """The problem in some of its scenarios. They keep their probabilities."""

    @abstractmethod
    def scenario_model(self, scenario: int = 0) -> "pyo.ConcreteModel":
        """A fresh Pyomo model of one scenario. Its list `first_stage` holds the first-stage variables."""

    @abstractmethod
    def _compile(self) -> MatrixForm: ...

    @cached_property
    def form(self) -> MatrixForm:
        """The matrix form, compiled on first use."""
        return self._compile()

    @property
    def plan_names(self) -> list[str]:
        """The names of the first-stage variables."""
        return list(self.form.column_names[: self.form.plan_size])

    @property
    def recourse_count(self) -> int:
        """The number of second-stage variables in all scenarios together."""
        return len(self.probability) * self.form.recourse_size

    def prepare(self, share: Iterable[int], gather: Callable[[Any], list[Any]]) -> None:  # noqa: B027
        """Where probabilities come with the models, build this rank's `share` and `gather` the others'."""

    @property
    def features(self) -> frozenset[Feature]:
        """What a backend must handle to solve this."""
        size = self.form.plan_size
        integer = self.form.integer
        present = {
            Feature.GENERAL: True,
            Feature.INTEGER_PLAN: np.any(integer[:size]),
            Feature.INTEGER_RECOURSE: np.any(integer[size:]),
            Feature.RISK: not self.is_risk_neutral,
            Feature.EXPECTED_ROWS: self.form.expected is not None,
        }
        return frozenset(feature for feature, found in present.items() if found)

    @property
    def is_risk_neutral(self) -> bool:
        """Whether the objective is the expected cost."""
        return self.risk is None or self.risk.is_neutral

    @property
    def is_smoothed(self) -> bool:
        """Whether its objective stands in for one with kinks."""
        return False

    @property
    def least_cost(self) -> float:
        """A lower bound on the optimum that needs no solving."""
        return -np.inf

    def with_risk(self, risk: RiskMeasure | None) -> Self:
        """The same problem under another risk measure. It shares what has been compiled."""
        other = copy(self)
        vars(other)["risk"] = risk
        return other

    @property
    def draw(self) -> Draw | None:
        """How its scenarios were drawn, or None if they are given."""
        return None

    def redrawn(self, draw: Draw) -> "Problem":
        """The same problem in another sample of the distribution that its scenarios were drawn from."""
        raise InputError(f"The scenarios of '{self.name}' are given, so no others can be drawn.")

    def growing(self) -> Self:
        """The same problem, with its scenarios as a first sample."""
        other = copy(self)
        vars(other)["may_grow"] = True
        return other

    def distances(self) -> Iterator[Array]:
        """One or more measures of how far apart its scenarios are, each as scenario x scenario."""
        yield between(random_numbers(self.form))

    def reduced(self, indices: Array, probability: Array) -> "Problem":
        """The problem in some scenarios that stand for all of them."""
        return self.reweighted(indices, probability)

    def priced(self, multipliers: Mapping[str, float]) -> "Problem":
        """The problem with its expected rows priced at these multipliers, by name, in place of being imposed.

        Its scenarios are then independent once the plan is fixed. The objective leaves out the rows' limits.
        """
        rows = self.form.expected
        if not rows:
            return self
        form = self.form.priced(np.array([multipliers[name] for name in rows.names]) @ rows.usage)
        return MatrixProblem(self.name, form, self.scenario_names).with_risk(self.risk)

    def admitting(self, plan: Array) -> "Problem":
        """The problem without any bound that cuts off `plan` only because it cannot be optimal."""
        return self

    def possible(self) -> Self:
        """The problem without its scenarios of probability zero."""
        likely = np.flatnonzero(self.probability > 0)
        return self if len(likely) == len(self.probability) else cast(Self, self.select(likely))

    def reweighted(self, indices: Array, probability: Array) -> "Problem":
        """The problem in some of its scenarios, with other probabilities."""
        form = replace(self.form.select(indices), probability=probability)
        return MatrixProblem(self.name, form, [self.scenario_names[k] for k in indices]).with_risk(self.risk)

    def mean(self) -> "Problem":
        """The one scenario in which all random data take their expected values."""
        return MatrixProblem(self.name, self.form.mean(), ["mean"])

    @cached_property
    def expected_sizes(self) -> Array:
        """scenario x expected row: the amounts that its columns are computed from, and so the scale of its errors."""
        form = self.form
        assert form.expected
        matrix = abs(form.matrix(0)[:, form.plan_size :])
        sizes = 1 + np.abs(form.expected.limit)
        for row, usage in enumerate(np.abs(form.expected.usage)):
            near = np.flatnonzero(matrix @ usage)
            sides = np.nan_to_num(distinct(form.row_upper)[:, near], posinf=0)
            sizes[:, row] += usage.max() * np.abs(sides).sum(axis=1)
        return sizes

    @cached_property
    def second_stages(self) -> list[SecondStage]:
        """The parts into which the problem falls once its plan is fixed."""
        parts = []
        no_rows = np.zeros(0, int)
        for block in self.form.second_stage_blocks():
            columns = np.append(block.plan_columns, self.form.plan_size + block.recourse_columns)
            costs = {name: cost.restrict(no_rows, columns) for name, cost in self.named_costs.items()}
            parts.append(SecondStage(block, costs))
        return parts

    # What the certificate asks. A `form` is this problem's, or some blocks and scenarios of it.

    def as_recourse(self, given: Any) -> Array:
        """The second stage that a backend gives with a candidate, as scenario x column."""
        return np.asarray(given[:], float)

    def repair_plan(self, form: MatrixForm, plan: Array) -> Array:
        """A plan near `plan` that meets its bounds, and as many other constraints as are easy to meet."""
        return np.clip(np.where(form.integer[: form.plan_size], np.round(plan), plan), *form.plan_bounds)

    def verify(self, form: MatrixForm, plan: Array, recourse: Array) -> tuple[Array, Array]:
        """`recourse` (scenario x column) repaired as far as is easy, and whether each scenario's is feasible."""
        recourse = form.clip(recourse)
        return recourse, is_feasible(form, plan, recourse)

    @property
    def named_costs(self) -> dict[str, MatrixForm]:
        """The form with each named part of the objective in place of the whole."""
        return {}

    def name_costs(
        self, first_stage: float, second_stage: float, named: dict[str, float]
    ) -> dict[str, float]:
        """The objective in the parts that a result shows, given the values of the `named_costs`."""
        return {"first_stage": first_stage, "second_stage": second_stage}

    @property
    def shortfalls(self) -> Shortfalls | None:
        """The columns that measure unmet demand, or None for a model that knows no demand."""
        return None

    # What results and files ask.

    limits: ClassVar[Mapping[str, str]] = {}
    """The families of rows and of bounded columns that may be in the way of an expected row, with words for them."""

    def in_words(self, row: int, usage: float) -> RowWords:
        """An expected row whose left side is `usage`."""
        rows = self.form.expected
        assert rows
        limit = self.probability @ rows.limit[:, row]
        return RowWords(rows.names[row], f"{usage:.6g}", f"{usage:.6g}, not {limit:.6g}")

    def solution(self, plan: pd.Series, recourse: RecourseTable, recourse_names: Array) -> Solution:
        """The tables of a solution."""
        return Solution(plan, recourse, self.scenario_names, recourse_names)

    def scenario_costs(self, solution: Solution) -> Array:
        """The total cost of `solution` in each scenario that can happen. In a maximisation it is minus the profit."""
        form = self.possible().form
        # A scenario that cannot happen may have variables of its own, so the columns go by name.
        columns = pd.Index(solution.recourse_names).get_indexer(pd.Index(form.recourse_names))
        recourse = solution.recourse.take(columns)[self.probability > 0]
        return form.objective(solution.first_stage.to_numpy(), recourse)

    def medical(self, refusal: str = "") -> "MedicalProblem":
        """The problem itself, for work that needs hospitals and supplies. Any other raises the `refusal`."""
        raise InputError(refusal or f"'{self.name}' has no hospitals or supplies.")

    @property
    def plan_is_stock(self) -> bool:
        """Whether a table of stock settles the whole first stage."""
        return False

    @property
    def currency(self) -> str | None:
        """The unit of money, if the problem names one."""
        return None

    @property
    def ignores_seed(self) -> bool:
        """Whether it is known to have the same scenarios whatever the seed."""
        return False

    def priced_limits(self, solution: Solution, holds_plan: bool) -> PricedLimits:
        """The limits that get a shadow price at the plan of `solution`."""
        return PricedLimits(original=self.form, solution=solution, holds_plan=holds_plan)

    @property
    def details(self) -> list[str]:
        """Phrases that describe the problem after its name, such as "20 scenarios"."""
        count = len(self.scenario_names)
        details = ["1 scenario" if count == 1 else f"{count:,} scenarios"]
        if self.risk:
            details.append(f"risk {self.risk.name}")
        return details

    @property
    def assumptions(self) -> str:
        """A sentence on where the scenarios came from, if that is known."""
        return ""

    @property
    def sizes(self) -> dict[str, int]:
        """The model's own dimensions, such as the number of hospitals."""
        return {}

    @property
    def extent(self) -> dict[str, int]:
        """What a report's heading counts, by the singular of each noun."""
        return {"scenario": len(self.scenario_names)}

    def record(self) -> dict[str, Any]:
        """What `result.json` stores, so that the problem can be posed again."""
        return self.recipe

    def digests(self) -> Iterator[bytes]:
        """A digest of each scenario. A checkpoint knows its problem by them."""
        return form_digests(self.form)

    def scenario_creator(self, scenario_name: str, **ignored: Any) -> "pyo.ConcreteModel":
        """The model of the named scenario, marked up in mpi-sppy's convention. This imports mpi-sppy."""
        from epistock.model.two_stage.compiler import variables_of
        from epistock.model.two_stage.labelling import is_in_expectation
        from epistock.model.two_stage.mpisppy_import import import_mpisppy

        import_mpisppy()
        from mpisppy.utils.sputils import attach_root_node

        if scenario_name not in self._position:
            raise unknown("scenario", scenario_name, self.scenario_names)
        scenario = self._position[scenario_name]
        model = self.scenario_model(scenario)
        if any(map(is_in_expectation, model.component_objects(active=True))):
            raise InputError(
                f"mpi-sppy's convention cannot hold {Feature.EXPECTED_ROWS}. Use the problem's `priced`."
            )
        attach_root_node(model, getattr(model, "storage_cost", 0), variables_of(model.first_stage))
        model._mpisppy_probability = float(self.probability[scenario])
        return model

    @cached_property
    def _position(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.scenario_names)}

    def __repr__(self) -> str:
        return f"<Problem '{self.name}' with {len(self.scenario_names)} scenarios>"


class MatrixProblem(Problem):
    """A problem that is given as its matrix form."""

    def __init__(
        self, name: str, form: MatrixForm, names: Sequence[str], recipe: dict[str, Any] | None = None
    ) -> None:
        self.name = name
        self._form = form
        self._names = tuple(names)
        self.recipe = recipe or {"source": name, "arguments": {}, "not_stored": ["case"]}

    @property
    def scenario_names(self) -> tuple[str, ...]:
        return self._names

    @property
    def probability(self) -> Array:
        return self._form.probability

    def select(self, indices: Array) -> "MatrixProblem":
        names = [self._names[k] for k in indices]
        return MatrixProblem(self.name, self._form.select(indices), names).with_risk(self.risk)

    def scenario_model(self, scenario: int = 0) -> "pyo.ConcreteModel":
        from epistock.model.two_stage.from_matrices import pyomo_model

        return pyomo_model(self._form, scenario, self.name)

    def _compile(self) -> MatrixForm:
        return self._form
