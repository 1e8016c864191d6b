"""What every backend is given: a two-stage problem, in whichever form it prefers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import unknown
from epistock.model.two_stage.matrix_form import MatrixForm

if TYPE_CHECKING:
    import pyomo.environ as pyo


class Feature(StrEnum):
    """What a problem may have beyond the medical LP. Each backend declares which of these it handles."""

    NONLINEAR = "nonlinear or smoothed penalties"
    KINKED = "curves with irregular kinks"
    GENERAL = "changed or other models"
    INTEGER_PLAN = "integer first stage"
    INTEGER_RECOURSE = "integer second stage"


class Problem(ABC):
    """A two-stage stochastic program with finitely many scenarios."""

    name: str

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

    def prepare(self, share: Iterable[int], gather: Callable[[Any], list[Any]]) -> None:  # noqa: B027
        """Where probabilities come with the models, build this rank's `share` and `gather` the others'."""

    @property
    def features(self) -> frozenset[Feature]:
        """What a backend must handle to solve this."""
        size, integer = self.form.plan_size, self.form.integer
        present = {
            Feature.GENERAL: True,
            Feature.INTEGER_PLAN: np.any(integer[:size]),
            Feature.INTEGER_RECOURSE: np.any(integer[size:]),
        }
        return frozenset(feature for feature, found in present.items() if found)

    @property
    def least_cost(self) -> float:
        """A lower bound on the optimum that needs no solving."""
        return -np.inf

    def possible(self) -> Self:
        """The problem without its scenarios of probability zero."""
        likely = np.flatnonzero(self.probability > 0)
        return self if len(likely) == len(self.probability) else cast(Self, self.select(likely))

    def scenario_creator(self, scenario_name: str, **ignored: Any) -> "pyo.ConcreteModel":
        """The model of the named scenario, marked up in mpi-sppy's convention. This imports mpi-sppy."""
        from epistock.model.two_stage.compiler import variables_of
        from epistock.model.two_stage.mpisppy_import import import_mpisppy

        import_mpisppy()
        from mpisppy.utils.sputils import attach_root_node

        if scenario_name not in self._position:
            raise unknown("scenario", scenario_name, self.scenario_names)
        scenario = self._position[scenario_name]
        model = self.scenario_model(scenario)
        attach_root_node(model, getattr(model, "storage_cost", 0), variables_of(model.first_stage))
        model._mpisppy_probability = float(self.probability[scenario])
        return model

    @cached_property
    def _position(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.scenario_names)}

    def __repr__(self) -> str:
        return f"<Problem '{self.name}' with {len(self.scenario_names)} scenarios>"
