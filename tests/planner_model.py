"""The model with all its additions, written a second time for scipy's MILP solver. It shares no code with ours.

Shipments are by day, a storable supply has an inventory balance, and CVaR is in Rockafellar and Uryasev's form.
"""

from collections import defaultdict
from itertools import product

import numpy as np
from scipy import optimize, sparse

import epistock
from support import small_case


def optimum(case, scenarios, budget=None, alpha=0.5, weight=0.0, slopes=(1,), breaks=()):
    """The least blend of expected cost and CVaR, under a piecewise-linear penalty."""
    bounds, whole, rows = {}, set(), []
    hospitals, supplies, days = map(range, case.shape)
    sites = range(len(case.warehouses))

    def var(*key, low=0.0, high=np.inf, is_whole=False):
        bounds.setdefault(key, (low, high))
        whole.update([key] * is_whole)
        return key

    def row(terms, low=-np.inf, high=np.inf):
        rows.append((terms, low, high))

    room = np.maximum(case.capacities - case.stock_on_hand, 0)
    x = {(i, j): var("x", i, j, high=room[i, j]) for i, j in product(hospitals, supplies)}
    v = {(w, j): var("v", w, j) for w, j in product(sites, supplies)}
    now = [(x[at], case.reserve_prices[at]) for at in x] + [(v[at], case.warehouse_prices[at]) for at in v]
    for w in sites:
        now.append((is_open := var("o", w, high=1, is_whole=True), case.opening_costs[w]))
        row(
            [
                *((v[w, j], case.volume[j]) for j in supplies),
                (is_open, -min(case.warehouse_capacities[w], 3e3)),
            ],
            high=0,
        )
    for j in supplies:
        stocks = [x[i, j] for i in hospitals] + [v[w, j] for w in sites]
        row([(each, 1) for each in stocks], high=case.storage_limit[j])
        for each in stocks if case.pack_size[j] else ():
            row([(each, 1), (var("n", each, is_whole=True), -case.pack_size[j])], 0, 0)
    row(now, high=np.inf if budget is None else budget)

    objective, threshold = [], var("eta", low=-np.inf)
    for k, chance in enumerate(scenarios.probability):
        cost, prices = list(now), case.prices if scenarios.prices is None else scenarios.prices[k]
        for j in supplies:
            lead, kind, km = int(case.lead_days[j]), case.kinds[j], case.transport_per_km[j]
            arrived, shipped = defaultdict(list), defaultdict(list)
            for t in days:
                row([(var("z", k, i, j, t), 1) for i in hospitals], high=case.donation_limits[j, t])
                row([(var("order", k, i, j, t), 1) for i in hospitals], high=case.purchase_limits[j, t])
            for i, t in product(hospitals, days):
                order, gift = var("order", k, i, j, t), var("z", k, i, j, t)
                cost += [(order, prices[j, t] + km * case.distance_km[i]), (gift, km * case.distance_km[i])]
                arrived[i, t + lead].append(order)
                arrived[i, t] += [gift, var("s", k, i, j, t)]
                for w in (w for w in sites if np.isfinite(case.warehouse_distances[w, i])):
                    cost.append((r := var("r", k, w, i, j, t), km * case.warehouse_distances[w, i]))
                    arrived[i, t].append(r)
                    shipped[w].append((r, 1))
            for w in sites:
                row([*shipped[w], (v[w, j], -1)], high=0)
            for i in hospitals:
                row(
                    [*((var("s", k, i, j, t), 1) for t in days), (x[i, j], -1)], high=case.stock_on_hand[i, j]
                )
                demand = scenarios.demand(case, j)[k, i]
                for t in days:
                    short = var("short", k, i, j, t, high=demand[t] if kind == "storable" else np.inf)
                    since = t if kind == "consumable" else 0
                    cover = [(each, 1) for u in range(since, t + 1) for each in arrived[i, u]]
                    lost = [(var("short", k, i, j, u), 1) for u in range(t) if kind == "storable"]
                    row(
                        [*cover, *lost, (short, 1)],
                        demand[: t + 1].sum() if kind in ("storable", "backlog") else demand[t],
                    )
                    for h, (rise, at) in enumerate(zip(np.diff([0, *slopes]), [0, *breaks], strict=True)):
                        row([(above := var("above", k, i, j, t, h), 1), (short, -1)], -at * demand[t])
                        cost.append((above, rise * case.penalties[i, j] * case.penalty_weights[j, t]))
        row([*cost, (threshold, -1), (var("excess", k), -1)], high=0)
        objective += [(key, (1 - weight) * chance * c) for key, c in cost]
        objective += [(var("excess", k), weight * chance / (1 - alpha)), (threshold, weight * chance)]

    column = {key: n for n, key in enumerate(bounds)}
    entries = [
        (r, column[key], c)
        for r, terms in enumerate([*(each[0] for each in rows), objective])
        for key, c in terms
    ]
    at_row, at_column, values = zip(*entries, strict=True)
    matrix = sparse.csr_array((values, (at_row, at_column)), (len(rows) + 1, len(column)), float)
    found = optimize.milp(
        matrix[[-1]].toarray()[0],
        integrality=[key in whole for key in bounds],
        bounds=optimize.Bounds(*zip(*bounds.values(), strict=True)),
        constraints=optimize.LinearConstraint(matrix[:-1], *zip(*(each[1:] for each in rows), strict=True)),
        options={"mip_rel_gap": 1e-9},
    )
    assert found.success
    return found.fun


def random_combination(seed):
    """A small case that has each addition by chance, its scenarios, and the other arguments of `optimum`."""
    rng = np.random.default_rng(seed)
    hospitals, supplies, days, count, sites = (int(n) for n in rng.integers([1, 1, 2, 1, 1], [4, 3, 5, 7, 4]))

    def draw(low, high, *shape, none=0.0):
        return np.where(rng.random(shape) < none, np.inf, rng.uniform(low, high, shape).round(1))

    def maybe(**fields):
        return fields if rng.random() < 0.6 else {}

    classes = {
        "classes": ["ward", "icu"],
        "usage": draw(0.5, 2, supplies, 2),
        "class_patients": draw(1, 9, 2, hospitals, days),
    }
    case = small_case(
        hospitals,
        days,
        supplies=[f"S{j + 1}" for j in range(supplies)],
        kinds=rng.choice(["consumable", "reusable", "backlog", "storable", "storable"], supplies).tolist(),
        distance_km=draw(1, 4, hospitals),
        transport_per_km=draw(0, 0.5, supplies),
        storage_limit=draw(20, 200, supplies, none=0.5),
        reserve_prices=draw(3, 6, hospitals, supplies),
        penalties=draw(10, 60, hospitals, supplies),
        capacities=draw(5, 60, hospitals, supplies, none=0.3),
        purchase_limits=draw(0, 30, supplies, days, none=0.1),
        donation_limits=draw(0, 4, supplies, days),
        penalty_weights=draw(0.2, 1, supplies, days),
        **maybe(**classes),
        **maybe(stock_on_hand=draw(0, 15, hospitals, supplies)),
        **maybe(lead_days=rng.integers(0, days, supplies)),
        **maybe(pack_size=rng.choice([0, 1, 2.5, 12], supplies)),
        **maybe(
            warehouses=[f"W{w + 1}" for w in range(sites)],
            opening_costs=draw(0, 60, sites),
            warehouse_capacities=draw(20, 100, sites, none=0.3),
            warehouse_prices=draw(1, 4, sites, supplies),
            warehouse_distances=draw(0, 4, sites, hospitals, none=0.2),
            volume=draw(0.5, 2, supplies),
        ),
    )
    patients = draw(0.3, 2, count, 1, 1) * draw(0, 20, count, hospitals, days)
    chance = draw(1, 3, count)
    scenarios = epistock.Scenarios.of(
        case, patients, chance / chance.sum(), draw(4, 12, count, supplies, days)
    )
    risk = maybe(alpha=float(rng.choice([0.5, 0.8, 0.95])), weight=float(rng.choice([0.3, 1.0])))
    return (
        case,
        scenarios,
        risk | maybe(budget=float(draw(0, 300))) | maybe(slopes=(1, 2, 4), breaks=(0.1, 0.3)),
    )


def arguments_of(budget=None, alpha=None, weight=None, slopes=None, breaks=None):
    """Those of `optimum` as `epistock.problem` takes them."""
    penalty = "piecewise:1,2,4:0.1,0.3" if slopes else "linear"
    return {"budget": budget, "risk": alpha and f"cvar:{alpha}:{weight}", "penalty": penalty}
