"""A quick search for better binary variables, such as which of the warehouses that rounding opened to close."""

from copy import copy

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.benders.master import Master
from epistock.solvers.benders.trust_region import TrustRegion

_MOST_FLIPS = 12
"""Each takes a solve of the master."""
_RADIUS = 100.0
"""One warehouse must be able to take over the stock of several."""
_ERROR = 1e-4
"""The relative error of each solve. The cuts know plans so far away only roughly."""


def polished(master: Master, region: TrustRegion, plan: Array, relaxed: Array) -> Array | None:
    """`plan` with those binary variables flipped for which the cuts predict a gain, or None if there is none.

    The candidates are those that the `relaxed` plan would rather have the other way, the clearest first.
    Other integers are relaxed.
    """
    is_binary = master.is_binary
    doubt = np.where(is_binary, np.abs(plan - relaxed), 0)
    region = copy(region)
    region.radius = _RADIUS
    cost = master.estimate(plan)
    better = None
    for column in np.argsort(-doubt, kind="stable")[:_MOST_FLIPS]:
        if doubt[column] <= 0.5 or master.must_stop():
            break
        region.centre = plan.copy()
        region.centre[column] = 1 - plan[column]
        found = master.holding(is_binary, region.centre).solve_near(region, _ERROR * abs(cost)).plan
        if found is not None and master.estimate(found) < cost:
            plan = better = found
            cost = master.estimate(found)
    return better
