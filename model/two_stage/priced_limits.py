"""Which limits of a problem get a shadow price at a plan, and the tables that show those prices."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm, distinct
from epistock.model.two_stage.reductions import holding
from epistock.model.two_stage.solution import Solution


class Multipliers(NamedTuple):
    """An optimal plan of a form, and the multipliers of its second stage."""

    plan: Array
    duals: Array
    """Scenario x row, weighted by probability, and positive on a row's lower side. The plan's own rows have 0."""
    charges: Array
    """What the rows that hold in expectation add to the cost of each column."""

    @classmethod
    def zeros(cls, form: MatrixForm) -> "Multipliers":
        """Room for the multipliers of `form`, to be filled in block by block."""
        return cls(np.zeros(form.plan_size), np.zeros(form.row_upper.shape), np.zeros(len(form.column_names)))


class Prices(NamedTuple):
    """What the objective gains from one more unit in every scenario, for each row and column of a form."""

    rows: Array
    """The gain from loosening a row, or from raising it if it is an equality."""
    columns: Array
    """The gain from raising a column's upper bound, or its value if the column is held."""


class PriceTables(NamedTuple):
    """Prices as a study shows them. Only the tables that have a caption are printed."""

    tables: dict[str, pd.DataFrame]
    captions: dict[str, str]
    numbers: dict[str, float]


@dataclass(frozen=True, eq=False, kw_only=True)
class PricedLimits:
    """The limits of any problem: its rows and its upper bounds, in one table by their names."""

    original: MatrixForm
    solution: Solution
    holds_plan: bool
    """Whether the whole plan stays as it is. Its integers always do."""
    definitions: tuple[str, ...] = ()
    """The families of rows and columns that define a quantity, and limit nothing."""

    is_by_case: ClassVar[bool] = False
    """Whether the limits are the tables of a case. Each scenario then has a recourse for any plan."""

    @property
    def is_coupled(self) -> bool:
        """Whether choosing the plan again is one large LP, and not one for each supply."""
        return True

    @cached_property
    def is_held(self) -> Array:
        """Whether each first-stage column stays at the plan."""
        return np.asarray(self.original.integer[: self.original.plan_size] | self.holds_plan)

    @cached_property
    def form(self) -> MatrixForm:
        """The continuous problem whose multipliers are the prices."""
        return holding(self.original, self.solution.first_stage.to_numpy(), self.is_held).form

    @property
    def held_integers(self) -> str:
        """A note on the whole numbers that stay at the plan."""
        return "The integer variables are held at the plan. Other whole numbers may gain more."

    def shown(self) -> tuple[Array, Array]:
        """Whether each row, and each column, of `form` has its price in the tables."""
        layout = self.form.layout
        is_bounded = np.asarray(np.isfinite(distinct(self.form.upper)).any(axis=0))
        is_bounded[: len(self.is_held)] &= ~self.is_held
        return ~layout.rows.mask(*self.definitions), is_bounded & ~layout.columns.mask(*self.definitions)

    def without_noise(self, prices: Prices) -> Prices:
        """`prices` with zeros where they are only a solver's tolerance, if their scale is known."""
        return prices

    def tables(self, prices: Prices) -> PriceTables:
        """The prices by their labels."""
        return self._by_name(prices, *self.shown())

    def _by_name(self, prices: Prices, rows: Array, columns: Array) -> PriceTables:
        """One table of some rows and upper bounds, the dearest first."""
        table = pd.DataFrame(
            {
                "limit": np.append(self.form.row_names[rows], self.form.column_names[columns]),
                "kind": np.repeat(["constraint", "upper bound"], [rows.sum(), columns.sum()]),
                "gain": np.append(prices.rows[rows], prices.columns[columns]) + 0.0,  # no negative zero
            }
        )
        table = table.sort_values(["limit", "kind"]).set_index("limit")
        table = table.sort_values("gain", key=np.abs, ascending=False, kind="stable")
        caption = "The gain from loosening each limit by one unit (raising it, if an equality)"
        return PriceTables({"limits": table}, {"limits": caption}, {})
