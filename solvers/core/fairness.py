"""Fair deliveries: the last step of a solve, whichever backend found the plan."""

from dataclasses import replace

from epistock.model.arrays import Array
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.problem import Feature
from epistock.solvers.backend import Candidate
from epistock.solvers.core.certificate import certify
from epistock.solvers.core.driver import Search
from epistock.solvers.core.run import relative_gap


def make_fair(search: Search) -> bool:
    """Replace the best solution's deliveries with equally cheap ones that minimise the sum of shortage^2 / demand.

    They are found for the medical model as it comes. If the user's changes to the model forbid them or make them
    dearer, the backend's own deliveries stay, and the answer is False. This is collective.
    """
    problem, run, best = search.problem, search.run, search.best
    if best is None or not isinstance(problem, MedicalProblem) or Feature.KINKED in problem.features:
        return False
    from epistock.solvers.network.dispatch import fairest

    with run.timing("fair"):
        given = (
            best.recourse if isinstance(best.recourse, Deliveries) else problem.deliveries_of(best.recourse)
        )
        fair = fairest(replace(problem, customize=None), problem.storage_of(best.plan), given, run)
        recourse: Array | Deliveries = fair
        if not isinstance(best.recourse, Deliveries):
            known = problem.recourse_of(fair)
            recourse = best.recourse.copy()
            recourse[:, : known.shape[1]] = known
        certified = certify(problem, Candidate(best.plan, recourse=recourse), run)
    # A candidate that is not marked as priced comes back priced only if its recourse had to be replaced.
    if certified is None or certified.is_priced or relative_gap(certified.cost, best.cost) > 2e-9:
        return False
    if search.status == "optimal" and relative_gap(certified.cost, search.lower_bound) > run.gap:
        return False
    search.best = certified
    search.settle()
    return True
