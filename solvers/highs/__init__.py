"""The `highs` backend, and the verified LP solver that the other backends use.

HiGHS works to fixed tolerances, so nobody takes its word for a continuous LP:

- A point must meet the unscaled rows, and a bound is recomputed from the multipliers. `infeasible` needs a Farkas
  certificate, and `unbounded` a feasible point and a ray along which the cost falls.
- An answer that fails is solved again, scaled and by iterative refinement. That also covers coefficients so small
  that HiGHS would drop them.
- An integer point is rounded and verified. The bound of HiGHS's branch and bound cannot be proved. So on badly scaled
  data, small problems are searched with proved LP bounds, and larger ones take the weaker answer of two differently
  scaled runs.
"""

from dataclasses import dataclass
from typing import Literal

from epistock.model.two_stage.problem import Feature
from epistock.solvers.backend import Backend, ImportedLate
from epistock.solvers.options import Options, option


@dataclass(frozen=True, kw_only=True)
class HighsOptions(Options):
    method: Literal["simplex", "ipm"] = option("simplex", "dual simplex, or interior point with crossover")
    split: bool = option(True, "solve independent blocks apart; false gives HiGHS one LP")


BACKEND = Backend(
    "highs",
    ImportedLate("epistock.solvers.highs.algorithm"),
    "the extensive form in HiGHS, with tangent cuts for nonlinear penalties",
    handles=frozenset(Feature),
    options=HighsOptions,
)
