"""The `phm` backend: the paper's progressive hedging method for the stochastic variational inequality (22).

algorithm.py               the steps of the method
hedging.py, anderson.py    one supply's iterate, and its acceleration
subproblems.py, newton.py  the system (33) of each scenario, and the compiled method that solves it
supply.py, network.py      one supply's data, cost and bound, and its graph
incumbents.py              the best plan and bound of each supply
reporting.py               the iterate for whoever watches, and checkpoints
paper_model.py, svi.py     the paper's own formulas, and the check that the Pyomo model agrees with them
"""

from epistock.model.two_stage.problem import Feature
from epistock.solvers.backend import Backend, ImportedLate
from epistock.solvers.phm.options import PhmOptions
from epistock.solvers.phm.paper_model import difference_from_paper

BACKEND = Backend(
    "phm",
    ImportedLate("epistock.solvers.phm.algorithm"),
    "the paper's progressive hedging on the variational inequality, with compiled Newton steps",
    handles=frozenset({Feature.NONLINEAR}),
    options=PhmOptions,
    uses_mpi=True,
    obstacle=difference_from_paper,
)
