"""What a subsolver finds for some scenarios of a second stage, given the state that they start from."""

from collections.abc import Callable
from typing import NamedTuple

from epistock.model.arrays import Array


class Solutions(NamedTuple):
    """Each array has a row for each scenario. Nothing is weighted by probability."""

    cost: Array
    """The second-stage cost: inf if no recourse was found, and -inf if it is proved unbounded."""
    intercept: Array
    """That of the optimality cut, or of the feasibility cut where the cost is inf. It is -inf for no cut."""
    slope: Array
    decisions: Callable[[], Array]
    """scenario x column. A network works them out on request, which takes longer than the solve did."""
    highs_count: int = 0
    """How many of the scenarios HiGHS solved."""
    usage: Array | None = None
    """Under a tariff: scenario x expected row. The cut is then that of the priced cost."""
    bound: Array | None = None
    """Under a tariff: the value of the cut at the state."""
