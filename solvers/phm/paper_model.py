"""`phm` and `SVI` are built on the paper's own formulas. This checks that the Pyomo model still agrees with them."""

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.problem import MedicalProblem
from epistock.model.penalties.term import SMOOTHING_REACH
from epistock.model.two_stage.matrix_form import distinct

_PROBED_SCENARIOS = 5
_VARIABLES = "storage", "purchased", "donated", "from_stock", "unmet", "unmet_slack"
_ROUNDING = 1e-9
"""The compiled model and the paper's formulas may differ by this share, since they add up in another order."""
_LEAST_PROBE = 1e-3
"""The random deliveries are of this size where nothing is demanded, so that those columns are compared too."""


def shortage(problem: MedicalProblem, supply: int, deliveries: Deliveries) -> Array:
    """M of (1) or (31) for one supply, negative for a surplus: scenario x hospital x day."""
    rule = problem.instance.rules[supply]
    delivered = sum(each[:, :, supply] for each in deliveries.arrays)
    return rule.need(problem.demand(supply)) - rule.cover(np.asarray(delivered))


def difference_from_paper(problem: MedicalProblem) -> str | None:
    """In what the compiled model differs from the paper's (19), or None. Linear parts are compared at random points."""
    probed = np.linspace(0, len(problem.scenarios) - 1, _PROBED_SCENARIOS).astype(int)
    problem = problem.select(np.unique(probed))
    if not _has_same_variables(problem):
        return "its variables or their bounds are not those of the paper's model"
    case = problem.instance
    random = np.random.default_rng(0)
    demand = np.stack([problem.demand(j) for j in range(len(case.supplies))], axis=2)
    for share in (0.05, 0.5):  # with shortages, and with surpluses too
        storage = random.random(case.capacities.shape) * (demand.mean(axis=(0, 3)) + 1)
        deliveries = Deliveries(*(2 * share * random.random((3, *demand.shape)) * (demand + _LEAST_PROBE)))
        recourse = problem.recourse_of(storage.ravel(), deliveries)
        if not _has_same_rows(problem, storage, deliveries, recourse):
            return "its constraints are not those of the paper's model"
        compiled = problem.form.objective(storage.ravel(), recourse)
        if not np.allclose(compiled, cost(problem, storage, deliveries), rtol=_ROUNDING, atol=0):
            return "its costs or shortages are not those of the paper's model"
    return None


def _has_same_variables(problem: MedicalProblem) -> bool:
    form = problem.form
    capacities = problem.instance.capacities.ravel()
    if form.plan_size != len(capacities) or not form.layout.columns.mask(*_VARIABLES).all():
        return False
    upper = np.append(capacities, np.full(form.recourse_size, np.inf))
    is_boxed = np.zeros(len(upper), bool)
    for term in form.convex:
        is_boxed[term.columns] = not term.is_capped
    lower = -SMOOTHING_REACH * problem.mu * form.layout.columns.mask("unmet")
    is_same = (distinct(form.lower) == lower) & ((distinct(form.upper) == upper) | is_boxed) & ~form.integer
    return bool(is_same.all())


def _has_same_rows(problem: MedicalProblem, storage: Array, deliveries: Deliveries, recourse: Array) -> bool:
    form = problem.form
    case = problem.instance
    is_limit = ~form.layout.rows.mask("unmet_covers_shortage")
    for k, (y, z, s) in enumerate(zip(*deliveries.arrays, strict=True)):
        limits = {
            "storage_limit": (storage.sum(axis=0), case.storage_limit),
            "purchase_limit": (y.sum(axis=0), case.purchase_limits),
            "donation_limit": (z.sum(axis=0), case.donation_limits),
            "stock_limit": (s.sum(axis=2) - storage, np.zeros(storage.shape)),
        }
        sides = np.array([form.matrix(k) @ np.append(storage, recourse[k]), form.row_upper[k]])
        for name, (used, limit) in limits.items():
            ours = np.sort(sides[:, form.layout.rows.mask(name)])
            papers = np.sort(np.array([used, limit])[:, np.isfinite(limit)])
            if ours.shape != papers.shape or not np.allclose(ours, papers, rtol=_ROUNDING, atol=0):
                return False
    count = sum(np.isfinite(limit).sum() for _, limit in limits.values())
    is_equation = form.row_lower[:, ~is_limit] == form.row_upper[:, ~is_limit]
    return bool(is_limit.sum() == count and np.isinf(form.row_lower[:, is_limit]).all() and is_equation.all())


def cost(problem: MedicalProblem, storage: Array, deliveries: Deliveries) -> Array:
    """(2) and (3), in each scenario."""
    case = problem.instance
    y, z, _ = deliveries.arrays
    total = np.vdot(case.reserve_prices, storage) + np.einsum("kijt,ij->k", y + z, case.transport_prices)
    total += np.einsum("kijt,kjt->k", y, problem.prices)
    for j, penalty in enumerate(problem.penalties):
        daily = penalty(shortage(problem, j, deliveries), problem.demand(j), problem.mu)
        total += daily @ case.penalty_weights[j] @ case.penalties[:, j]
    return total
