"""The `benders` backend: the L-shaped method of Van Slyke and Wets (1969), stabilised.

algorithm.py          the steps of the method, and its start
stages.py             a problem taken apart into blocks, and each block into its first stage and its parts
decomposition.py      all blocks together, and what the ranks tell each other
block.py              the choice of one block's next trial
incumbent.py          its best plan, and when a relaxed plan is rounded
polishing.py          a quick search for better binary variables than rounding gives
trust_region.py       the box around the best plan
master.py, cuts.py    the cutting-plane model of the expected cost
interior_point.py     the compiled method that minimises it
branching.py          branch and bound on its binary variables
subproblems.py        a pass over the scenarios, which gives a cost and cuts
allowances.py         expected rows in the master
priced_passes.py      a pass that searches for their multipliers
rounds.py             how plans come to meet them
reporting.py          steps for the driver, and checkpoints
reuse.py              the start from a smaller sample's plan and cuts
"""

from epistock.model.two_stage.problem import Feature
from epistock.solvers.backend import Backend, ImportedLate
from epistock.solvers.benders.options import BendersOptions

BACKEND = Backend(
    "benders",
    ImportedLate("epistock.solvers.benders.algorithm"),
    "the L-shaped method, with grouped cuts and a trust region",
    handles=frozenset(Feature) - {Feature.INTEGER_RECOURSE},
    options=BendersOptions,
    uses_mpi=True,
)
