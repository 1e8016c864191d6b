"""A two-stage problem that is given as a `scenario_creator`, in mpi-sppy's convention."""

import functools
import inspect
import itertools
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from epistock.model.arrays import LARGEST, Array, check_labels
from epistock.model.errors import InputError
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.mpisppy_import import without_log_files
from epistock.model.two_stage.problem import Problem
from epistock.model.two_stage.rank_agreement import find_disagreement

if TYPE_CHECKING:
    import pyomo.environ as pyo

_SUM_TOLERANCE = 1e-5
"""How far the sum of the probabilities may be from 1. mpi-sppy uses the same value."""


class PyomoProblem(Problem):
    """`creator(name)` gives each scenario's Pyomo model. It is first called when the scenario is needed."""

    def __init__(
        self,
        name: str,
        creator: Callable[[Any], Any],
        names: Iterable[object],
        recipe: dict[str, Any] | None = None,
        file: str | None = None,
    ) -> None:
        self.name = name
        self._creator = creator
        given = list(names)
        self._names = check_labels("scenario", given)
        self._given = dict(zip(self._names, given, strict=True))
        self._file = file or getattr(
            getattr(_function_of(creator), "__code__", None), "co_filename", "scenario_creator"
        )
        self.recipe = recipe or {"source": name, "arguments": {"scenarios": given}, "not_stored": ["case"]}
        self._probability: Array | None = None
        self._forms: dict[str, MatrixForm | None] = {}

    @property
    def scenario_names(self) -> tuple[str, ...]:
        return self._names

    @property
    def probability(self) -> Array:
        if self._probability is None:
            self.prepare(range(len(self._names)), lambda mine: [mine])
        assert self._probability is not None
        return self._probability

    @property
    def plan_names(self) -> list[str]:
        # The form is kept, since a creator that draws random numbers would give other data on a second call.
        forms = itertools.chain(self._forms.values(), map(self._built, self._names))
        form = next(filter(None, forms), None)
        return list(form.column_names[: form.plan_size]) if form else []

    def prepare(self, share: Iterable[int], gather: Callable[[Any], list[Any]]) -> None:
        mine = {self._names[k]: self._built(self._names[k]) for k in share}
        if all(gather(self._probability is not None)):  # a script may have asked on one rank only
            return
        forms = {name: form for name, form in mine.items() if form}
        shapes = {(tuple(form.column_names[: form.plan_size]), form.maximise) for form in forms.values()}
        parts = gather(([form.probability[0] if form else 0.0 for form in mine.values()], shapes))
        if len(set().union(*(shapes for _, shapes in parts))) > 1:
            raise InputError(
                f"{self._file}: every scenario must list the same first-stage variables, in the same order, "
                "and have the same sense."
            )
        namespace = getattr(_function_of(self._creator), "__globals__", {})
        if len(parts) > 1 and (name := find_disagreement(forms, self._form_of, namespace, gather)):
            raise self._fault(
                name,
                "scenario_creator gives different data each time, so MPI ranks would solve another problem than "
                "one process does. Make the data depend on the name alone. For random data, seed a generator "
                "inside scenario_creator, as in numpy.random.default_rng([seed, scenario_number]).",
            )
        probability = np.concatenate([values for values, _ in parts])
        if abs(probability.sum() - 1) > _SUM_TOLERANCE:
            raise InputError(
                f"{self._file}: the probabilities of the {len(probability)} scenarios add up to "
                f"{probability.sum():.8g}. Set `_mpisppy_probability` so that they add up to 1."
            )
        self._probability = probability / probability.sum()

    def select(self, indices: Array) -> "PyomoProblem":
        names = [self._given[self._names[k]] for k in indices]
        part = PyomoProblem(self.name, self._creator, names, file=self._file)
        part._probability = self.probability[indices]
        part._forms = self._forms
        return part.with_risk(self.risk)

    def scenario_model(self, scenario: int = 0) -> "pyo.ConcreteModel":
        import pyomo.environ as pyo

        name = self._names[scenario]
        with blaming(self._file, f", in the scenario '{name}'"):
            model = self._creator(self._given[name])
        if not isinstance(model, pyo.Block) or not model.is_constructed():
            raise self._fault(
                name, f"scenario_creator must return a ConcreteModel, not {type(model).__name__}."
            )
        first_stage = self._first_stage(model, name)
        if (component := model.component("first_stage")) is not None:  # the user's own must stay in the model
            model.del_component(component)
            model.add_component("first_stage_", component)
        model.first_stage = first_stage
        return model

    def _compile(self) -> MatrixForm:
        from epistock.model.two_stage.compiler import stack

        probability = self.probability
        forms = [self._built(name) or self._form_of(name) for name in self._names]
        return replace(stack(forms), probability=probability)

    def _built(self, name: str) -> MatrixForm | None:
        """The scenario's form, built once. It is None at probability zero, where the data need not be numbers."""
        if name not in self._forms:
            model = self.scenario_model(self._position[name])
            self._forms[name] = self._form_of(name, model) if self._probability_of(model, name) else None
        return self._forms[name]

    def _first_stage(self, model: Any, name: str) -> list[Any]:
        from epistock.model.two_stage.compiler import variables_of

        nodes = getattr(model, "_mpisppy_node_list", None)
        if nodes and len(nodes) > 1:
            raise self._fault(
                name, f"the model has {len(nodes) + 1} stages. Only two-stage problems are solved."
            )
        if nodes:
            listed = [*nodes[0].nonant_vardata_list, *nodes[0].nonant_ef_suppl_vardata_list]
            listed = [variable for variable in listed if variable not in nodes[0].surrogate_vardatas]
        elif isinstance(getattr(model, "first_stage", None), list | tuple):
            listed = list(model.first_stage)
        else:
            raise self._fault(
                name,
                "the first stage is not marked. Call mpisppy.utils.sputils.attach_root_node(model, cost, "
                "[variables]), or set model.first_stage = [variables].",
            )
        for part in listed:
            if getattr(getattr(part, "ctype", None), "__name__", "") != "Var":
                raise self._fault(name, f"the first stage lists '{part}', which is not a variable.")
        return list({id(variable): variable for variable in variables_of(listed)}.values())

    def _probability_of(self, model: Any, name: str) -> float:
        value = getattr(model, "_mpisppy_probability", None)
        if value is None or (isinstance(value, str) and value == "uniform"):
            return 1 / len(self._names)
        if not isinstance(value, Real) or not 0 <= float(value) <= 1 + _SUM_TOLERANCE:
            raise self._fault(name, f"_mpisppy_probability must be 'uniform' or from 0 to 1, not {value!r}.")
        return float(value)

    def _form_of(self, name: str, model: Any = None) -> MatrixForm:
        from epistock.model.two_stage.compiler import compile_model

        model = self.scenario_model(self._position[name]) if model is None else model
        probability = np.array([self._probability_of(model, name)])
        try:
            form = compile_model(model, model.first_stage, probability).form
        except (ValueError, TypeError, ArithmeticError) as error:  # such as a parameter without a value
            raise self._fault(name, str(error)) from None
        for what, labels, bad in _bad_numbers(form):
            if bad.any():
                raise self._fault(name, f"{what} '{labels[int(bad.argmax())]}' is undefined or too large.")
        return form

    def _fault(self, name: str, message: str) -> InputError:
        return InputError(f"{self._file}, in the scenario '{name}': {message}")


@contextmanager
def blaming(file: str, place: str = "", hint: str = "") -> Iterator[None]:
    """Run the user's code. An error in it becomes an InputError that names its last line in `file`."""
    try:
        with without_log_files():
            yield
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file
        ]
        message = str(error)
        if isinstance(error, SyntaxError) and error.filename == file:
            lines = [error.lineno]
            message = error.msg
        line = f", line {lines[-1]}" if lines and lines[-1] else ""
        raise InputError(f"{file}{line}{place}: {type(error).__name__}: {message}{hint}") from error


def _bad_numbers(form: MatrixForm) -> Iterator[tuple[str, Sequence[str] | Array, Array]]:
    yield "the constant of", ["the objective"], ~np.isfinite(form.constant)
    yield "the cost of", form.column_names, ~(np.abs(form.cost[0]) <= LARGEST)
    yield "a coefficient of", form.row_names[form.entry_rows], ~(np.abs(form.entry_values[0]) <= LARGEST)
    yield "a bound of", form.column_names, ~((form.lower[0] <= LARGEST) & (form.upper[0] >= -LARGEST))
    yield "a side of", form.row_names, ~((form.row_lower[0] <= LARGEST) & (form.row_upper[0] >= -LARGEST))


def _function_of(function: Any) -> Any:
    while isinstance(function, functools.partial):
        function = function.func
    return inspect.unwrap(function)
