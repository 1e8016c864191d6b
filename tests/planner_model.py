"""The model with all its additions, written a second time for scipy's MILP solver. It shares no code with ours.

Shipments are by day, a storable supply has an inventory balance, lending is limited by running sums,
and CVaR is in Rockafellar and Uryasev's form.
"""

from collections import defaultdict
from itertools import product

import numpy as np
from scipy import optimize, sparse

import epistock
from support import small_case


def optimum(case, scenarios, budget=None, alpha=0.5, weight=0.0, slopes=(1,), breaks=()):
    """The least blend of expected cost and CVaR, under a piecewise-linear penalty. None if a level is out of reach."""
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
    held = case.warehouse_stock_on_hand
    routes = np.argwhere(np.isfinite(case.transfer_distances)).tolist()
    x = {(i, j): var("x", i, j, high=room[i, j]) for i, j in product(hospitals, supplies)}
    v = {(w, j): var("v", w, j) for w, j in product(sites, supplies)}
    now = [(x[at], case.reserve_prices[at]) for at in x] + [(v[at], case.warehouse_prices[at]) for at in v]
    for w in sites:
        now.append(
            (is_open := var("o", w, low=1.0 * held[w].any(), high=1, is_whole=True), case.opening_costs[w])
        )
        row(
            [
                *((v[w, j], case.volume[j]) for j in supplies),
                (is_open, -min(max(case.warehouse_capacities[w] - held[w] @ case.volume, 0), 3e3)),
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
    unmet = defaultdict(list)
    needed = defaultdict(float)
    for k, chance in enumerate(scenarios.probability):
        cost, prices = list(now), case.prices if scenarios.prices is None else scenarios.prices[k]
        for_sale = case.purchase_limits if scenarios.purchase_limits is None else scenarios.purchase_limits[k]
        on_offer = case.donation_limits if scenarios.donation_limits is None else scenarios.donation_limits[k]
        for j in supplies:
            lead, kind, km = int(case.lead_days[j]), case.kinds[j], case.transport_per_km[j]
            arrived, shipped = defaultdict(list), defaultdict(list)
            for t in days:
                row([(var("z", k, i, j, t), 1) for i in hospitals], high=on_offer[j, t])
                row([(var("order", k, i, j, t), 1) for i in hospitals], high=for_sale[j, t])
            for i, t in product(hospitals, days):
                order, gift = var("order", k, i, j, t), var("z", k, i, j, t)
                cost += [(order, prices[j, t] + km * case.distance_km[i]), (gift, km * case.distance_km[i])]
                arrived[i, t + lead].append((order, 1))
                arrived[i, t] += [(gift, 1), (var("s", k, i, j, t), 1)]
                for w in (w for w in sites if np.isfinite(case.warehouse_distances[w, i])):
                    cost.append((r := var("r", k, w, i, j, t), km * case.warehouse_distances[w, i]))
                    arrived[i, t].append((r, 1))
                    shipped[w].append((r, 1))
            for (i, other), t in product(routes, days):
                cost.append((lent := var("lent", k, i, other, j, t), km * case.transfer_distances[i, other]))
                arrived[i, t].append((lent, -1))
                arrived[other, t].append((lent, 1))
            # What is sold afterwards is a variable, limited by what is left.
            value = case.salvage_value[j]
            for w in sites:
                cost.append((sold := var("sold from site", k, w, j), -value))
                row([*shipped[w], (sold, 1), (v[w, j], -1)], high=held[w, j])
            for i in hospitals:
                cost.append((sold := var("sold", k, i, j), -value))
                drawn = [(var("s", k, i, j, t), 1) for t in days]
                row([*drawn, (sold, 1), (x[i, j], -1)], high=case.stock_on_hand[i, j])
                demand = scenarios.demand(case, j)[k, i]
                spare = [(var("spare", k, i, j, t), -1) for t in days]
                if kind != "consumable":
                    cost += [(each, -value) for each, _ in spare]
                for t in days:
                    short = var("short", k, i, j, t, high=demand[t] if kind == "storable" else np.inf)
                    since = t if kind == "consumable" else 0
                    cover = [each for u in range(since, t + 1) for each in arrived[i, u]]
                    if kind == "reusable":
                        row(cover + spare * (t == days[-1]), 0)
                    else:
                        cover += spare[since : t + 1]
                    if kind in ("consumable", "backlog"):
                        row([*arrived[i, t], spare[t]], 0)
                    lost = [(var("short", k, i, j, u), 1) for u in range(t) if kind == "storable"]
                    row(
                        [*cover, *lost, (short, 1)],
                        demand[: t + 1].sum() if kind in ("storable", "backlog") else demand[t],
                    )
                    unmet[j].append((short, chance))
                    needed[j] += chance * (demand[: t + 1].sum() if kind == "backlog" else demand[t])
                    for h, (rise, at) in enumerate(zip(np.diff([0, *slopes]), [0, *breaks], strict=True)):
                        row([(above := var("above", k, i, j, t, h), 1), (short, -1)], -at * demand[t])
                        cost.append((above, rise * case.penalties[i, j] * case.penalty_weights[j, t]))
        row([*cost, (threshold, -1), (var("excess", k), -1)], high=0)
        objective += [(key, (1 - weight) * chance * c) for key, c in cost]
        objective += [(var("excess", k), weight * chance / (1 - alpha)), (threshold, weight * chance)]
    for j in np.flatnonzero(case.service_level):
        row(unmet[j], high=(1 - case.service_level[j]) * needed[j])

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
    if found.status == 2 and case.service_level.any():  # infeasible
        return None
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


def random_season(seed):
    """`random_combination`, and by chance lending, salvage, stock in the warehouses and uncertain supply."""
    case, scenarios, arguments = random_combination(seed)
    rng = np.random.default_rng([seed, 1])
    hospitals, supplies, days = case.shape

    def draw(low, high, *shape, none=0.0):
        return np.where(rng.random(shape) < none, np.inf, rng.uniform(low, high, shape).round(1))

    def maybe(**fields):
        return fields if rng.random() < 0.7 else {}

    pooled = draw(0, 20, len(case.warehouses), supplies) * rng.integers(0, 2, (len(case.warehouses), 1))
    case = case.replace(
        **maybe(transfer_distances=draw(0, 3, hospitals, hospitals, none=0.3)),
        **maybe(salvage_value=draw(0, 1, supplies)),
        **maybe(warehouse_stock_on_hand=pooled),
    )
    if "budget" in arguments:
        arguments["budget"] += case.opening_costs.sum()
    limits = maybe(purchase_limits=draw(0, 30, len(scenarios), supplies, days, none=0.1))
    limits |= maybe(donation_limits=draw(0, 12, len(scenarios), supplies, days))
    patients = scenarios.by_class(case)
    return (
        case,
        epistock.Scenarios.of(case, patients, scenarios.probability, scenarios.prices, **limits),
        arguments,
    )


def random_promises(seed):
    """`random_season` with a service level on at least one supply, which by chance has no penalty."""
    case, scenarios, arguments = random_season(seed)
    rng = np.random.default_rng([seed, 2])
    count = len(case.supplies)
    levels = rng.choice([0, 0.5, 0.7, 0.8, 0.9, 0.98, 1], count)
    levels[rng.integers(count)] = rng.choice([0.5, 0.7, 0.9])
    factors = np.where(levels > 0, rng.choice([0, 0, 0.05, 1], count), 1)
    return case.replace(service_level=levels, penalties=factors * case.penalties), scenarios, arguments


def arguments_of(budget=None, alpha=None, weight=None, slopes=None, breaks=None):
    """Those of `optimum` as `epistock.problem` takes them."""
    penalty = "piecewise:1,2,4:0.1,0.3" if slopes else "linear"
    return {"budget": budget, "risk": alpha and f"cvar:{alpha}:{weight}", "penalty": penalty}
