"""Policies against foresight, against hand-solved cases, and against what they may know."""

import numpy as np
import pytest
from planner_model import random_combination

import epistock
from epistock import Decision, InputError, Scenarios
from epistock.daily.policies import POLICIES
from epistock.daily.rolling import Forecast, rolling_morning
from epistock.daily.simulation import running
from epistock.model.medical.state import State
from support import small_case, solve

PENALTIES = "linear", "piecewise:1,2,4:0.1,0.3", "quadratic"


def simulate(case, plan, actual, **arguments):
    actual = actual if isinstance(actual, Scenarios) else Scenarios.of(case, np.array(actual, float))
    arguments = {"scenarios": "nominal", "workers": 1, "progress": False, **arguments}
    return epistock.simulate(case, plan, actual, **arguments)


def planned(seed):
    """A random case with its scenarios and a plan that is optimal for them."""
    case, scenarios, _ = random_combination(seed)
    return case, scenarios, solve(case, scenarios=scenarios, solver="highs", gap=1e-2).storage


@pytest.mark.parametrize("seed", range(9))
def test_a_perfect_forecast_costs_what_foresight_does(seed):
    case, scenarios, plan = planned(seed)
    # Foresight may order any amount. So there are no packs, and machines are needed and had in whole numbers.
    whole = {
        name: getattr(case, name).round() for name in ("purchase_limits", "donation_limits", "stock_on_hand")
    }
    whole["warehouse_stock_on_hand"] = case.warehouse_stock_on_hand.round()
    case = case.replace(pack_size=0, capacities=np.inf, **whole, **{"usage": 2} if case.classes else {})
    if seed % 3:  # only a linear penalty has its optimum at whole numbers
        case = case.replace(kinds=[kind.replace("reusable", "storable") for kind in case.kinds])
    plan = np.floor(plan)
    path = Scenarios.of(case, scenarios.by_class(case)[:1].round(), prices=scenarios.prices[:1])
    run = simulate(case, plan, path, scenarios=path, penalty=PENALTIES[seed % 3])
    assert run.cost == pytest.approx(run.foresight_cost, rel=1e-4)


@pytest.mark.parametrize("seed", range(10, 16))
def test_paths_that_agree_so_far_get_the_same_decisions_within_all_limits(seed):
    case, believed, plan = planned(seed)
    rng, days = np.random.default_rng(seed), len(case.days)
    patients, prices = (
        np.repeat(believed.by_class(case)[:1], days, 0),
        np.repeat(believed.prices[:1], days, 0),
    )
    for t in range(1, days):  # path t parts from path 0 on day t, and goes far beyond what is believed
        patients[t, ..., t:] *= rng.uniform(0, 9, patients[t, ..., t:].shape)
        prices[t, :, t:] *= 3
    actual = Scenarios.of(case, patients, prices=prices)
    run = simulate(case, plan, actual, scenarios=believed, policy=["lookahead", "myopic"][seed % 3 == 0])
    sent, shipments = run.result.delivery_arrays, run.result.shipments
    ordered = np.stack([np.roll(sent.purchased[:, :, j], -n, -1) for j, n in enumerate(case.lead_periods)], 2)
    for t in range(1, days):
        for amounts in (ordered, sent.donated, sent.from_stock, sent.arrays[2]):
            assert amounts[t, ..., :t] == pytest.approx(amounts[0, ..., :t], abs=1e-7)

    assert run.cost >= run.foresight_cost * (1 - 1e-9)
    assert (ordered.sum(axis=1) <= case.purchase_limits + 1e-7).all()
    assert (sent.donated.sum(axis=1) <= case.donation_limits + 1e-7).all()
    assert (
        sent.from_stock.sum(axis=3) <= plan.to_numpy()[: len(case.hospitals)] + case.stock_on_hand + 1e-7
    ).all()
    assert not any(sent.purchased[:, :, j, :n].any() for j, n in enumerate(case.lead_periods))
    for (_, warehouse, supply), amount in shipments.groupby(["scenario", "warehouse", "supply"])["amount"]:
        assert amount.sum() <= plan.loc[warehouse, supply] + 1e-7


def test_lookahead_keeps_its_stock_for_the_day_on_which_nothing_can_be_bought():
    case = small_case(days=2, purchase_limits=[[10, 0]])
    ahead, blind = (simulate(case, [[10]], [[[10, 10]]], policy=name) for name in ("lookahead", "myopic"))
    assert (ahead.cost, ahead.foresight_cost, blind.cost) == pytest.approx((20 + 50, 20 + 50, 20 + 200))
    assert (blind.policy, blind.result.status) == ("myopic", "feasible")
    assert blind.result.unmet.loc["masks", "unmet"] == pytest.approx(10)


@pytest.mark.parametrize("model", [{"smoothing": 0.5}, {"penalty": "cubic"}])
def test_a_small_case_is_planned_for_each_of_its_days(model):
    jagged = {"patients": [[1, 1, 1, 1, 30, 1, 1, 40]], "purchase_limits": [[9, 9, 9, 0, 0, 30, 0, 0]]}
    case = small_case(days=8, kinds=["storable"], lead_days=1, **jagged)
    run = simulate(case, [[5]], [case.patients], **model)
    assert run.cost == pytest.approx(run.foresight_cost, rel=1e-3)


def test_each_shelf_keeps_its_own_surplus():
    case = small_case(2, 2, supplies=["masks", "gowns"], kinds=["storable"] * 2)
    plan = np.array([[20.0, 14], [12, 3]])
    run = simulate(case, plan, [case.patients], policy=lambda day: Decision(from_stock=day.stock))
    assert run.result.deliveries["shortage"].tolist() == pytest.approx([0, 0, 0, 6, 0, 8, 7, 10])


@pytest.mark.parametrize(("penalty", "order"), [(7, 10), (11, 20), (20, 30)])
def test_an_order_with_a_lead_time_is_the_newsvendor_quantile(penalty, order):
    case = small_case(days=2, lead_days=1, penalties=penalty)
    believed = Scenarios.of(case, np.array([[[0, n]] for n in (10.0, 20, 30)]))
    run = simulate(case, [[0]], [[[0, 25]]], scenarios=believed)
    assert run.result.delivery_arrays.purchased.ravel() == pytest.approx([0, order])


@pytest.mark.parametrize("lead", [0, 1])
@pytest.mark.parametrize("kind", ["consumable", "storable", "reusable", "backlog"])
def test_a_shortage_is_shared_in_proportion_to_demand(kind, lead):
    patients = np.array([[0] * lead + [n] for n in (10.0, 30, 60)])
    case = small_case(3, 1 + lead, kinds=[kind], patients=patients, purchase_limits=37, lead_days=lead)
    run = simulate(case, np.zeros((3, 1)), [patients])
    shares = [4, 11, 22] if kind == "reusable" else [3.7, 11.1, 22.2]
    assert run.result.delivery_arrays.purchased[0, :, 0, -1] == pytest.approx(shares, rel=5e-3)


@pytest.mark.parametrize("scenarios", ["nominal", 20])
def test_an_epidemic_of_three_times_the_believed_size_is_ordered_for(scenarios):
    case = small_case(days=6, lead_days=1, patients=[[10, 12, 14, 16, 18, 20]], kinds=["storable"])
    run = simulate(case, [[30]], [3 * case.patients], scenarios=scenarios)
    assert run.result.unmet.loc["masks", "share"] < 0.05
    assert run.cost < 1.2 * run.foresight_cost


@pytest.mark.parametrize("kind", ["consumable", "storable", "reusable", "backlog"])
def test_merging_distant_days_costs_little(kind):
    wave = 5 + 50 * np.exp(-(((np.arange(24) - 14) / 5) ** 2))
    limit = 2 if kind == "reusable" else 40
    case = small_case(2, 24, kinds=[kind], patients=[wave, wave[::-1]], purchase_limits=limit, lead_days=2)
    run = simulate(case, [[30], [30]], [case.patients])
    assert run.cost == pytest.approx(run.foresight_cost, rel=0.02)


def test_the_forecast_learns_the_size_of_a_wave_from_its_first_days():
    curve = np.array([[10.0, 20, 40, 80, 40]])
    case, forecasts = small_case(days=5, patients=curve), []
    believed = Scenarios.of(case, np.geomspace(0.3, 3, 30)[:, None, None] * curve)

    def forecaster(day):
        forecasts.append(epistock.RidgeForecaster(count=4)(day))
        return forecasts[-1]

    simulate(case, [[0]], [2 * curve], scenarios=believed, policy=epistock.Lookahead(forecaster))
    assert [len(each) for each in forecasts] == [4] * 5
    assert forecasts[1].patients[:, 0, 3] == pytest.approx(160, rel=0.05)


def test_the_forecast_follows_each_hospitals_own_level():
    # Twelve examples cannot span the levels of thirty hospitals.
    levels = np.exp(np.random.default_rng(0).normal(3, 0.5, (12, 30, 1))) * np.ones(3)
    case, forecasts = small_case(30, 3), []
    actual = np.where(np.arange(30)[:, None] % 2, levels.min(axis=0), levels.max(axis=0))

    def watching(day):
        forecasts.append(epistock.RidgeForecaster()(day).patients)
        return Decision()

    simulate(case, np.zeros((30, 1)), [actual], scenarios=Scenarios.of(case, levels), policy=watching)
    assert forecasts[0].mean(axis=0) == pytest.approx(actual, rel=0.02)


@pytest.mark.parametrize("seed", [0, 3, 12])
def test_a_fresh_start_from_each_mornings_state_repeats_simulate(seed):
    case, believed, plan = planned(seed)
    # Free transport and equal penalties make many decisions equally cheap.
    case = case.replace(transport_per_km=0, penalties=30, transfer_distances=np.inf if seed else 1)
    mornings = []

    def recording(day):
        mornings.append((day, POLICIES["lookahead"](day)))
        return mornings[-1][1]

    simulate(case, plan, 1.5 * believed.by_class(case)[:2].repeat(2, 0), scenarios=believed, policy=recording)
    problem = epistock.problem(case, scenarios=believed)
    for day, decision in mornings[-len(case.days) :]:
        with running(problem, 1, False) as setting:
            horizon = len(case.days) - 1 - day.index
            alone = rolling_morning(setting, day.state, day.patients, day.index, horizon=horizon)
            for name, amounts in vars(alone.decide(POLICIES["lookahead"])).items():
                assert amounts == pytest.approx(getattr(decision, name), abs=1e-6)


@pytest.mark.parametrize("today", [-5, 2, 40])
def test_the_horizon_rolls_past_the_case_with_a_short_forecast(today):
    case = small_case(days=3, lead_days=2, purchase_limits=[[60, 0, 65]])
    problem = epistock.problem(case, scenarios="nominal")
    tomorrow = Forecast(np.full((1, 1, 1, 1), 70.0), np.ones(1))
    with running(problem, 1, False) as setting:
        day = rolling_morning(setting, problem.start, np.full((1, 1, 3), 50.0), today, forecast=tomorrow)
        assert day.decide(POLICIES["lookahead"]).ordered.item() == pytest.approx(60 if today < 0 else 65)


@pytest.mark.parametrize("lead", [0, 1])
def test_nobody_goes_without_while_a_nearer_hospital_fills_its_shelf(lead):
    patients = [[0] * lead + [6, 30, 30]] * 2
    scarce = {"purchase_limits": 12, "distance_km": [5, 40], "transport_per_km": 0.002, "lead_days": lead}
    case = small_case(2, 3 + lead, kinds=["storable"], patients=patients, **scarce)
    run = simulate(case, [[0], [0]], [patients])
    assert run.result.delivery_arrays.purchased[0, :, 0, lead] == pytest.approx([6, 6])


@pytest.mark.parametrize("penalty", [50, 1e7, 1e11])
def test_no_penalty_is_so_high_that_a_tie_break_outweighs_prices(penalty):
    case = small_case(days=3, kinds=["storable"], prices=[[5, 5.01, 9]], penalties=penalty)
    assert simulate(case, [[0]], [case.patients]).cost == pytest.approx(30 * 5)


@pytest.mark.parametrize(
    ("price", "limit", "orders"), [(5, np.inf, [48, 24]), (19, np.inf, [24, 0]), (5, 60, [24, 24])]
)
def test_orders_are_the_cheapest_whole_packs_within_the_limit(price, limit, orders):
    case = small_case(2, patients=[[33], [21]], pack_size=24, prices=price, purchase_limits=limit)
    run = simulate(case, [[0], [0]], [case.patients])
    assert run.result.delivery_arrays.purchased.ravel().tolist() == orders


def test_machines_are_shipped_and_lent_whole():
    site = {"warehouses": ["W"], "opening_costs": 0, "warehouse_capacities": 99, "warehouse_prices": 1}
    routes = {"warehouse_distances": [[1, np.inf]], "transfer_distances": 2, "transport_per_km": 1}
    patients = [[2.4, 0.5], [0, 1.7]]
    case = small_case(2, 2, kinds=["reusable"], patients=patients, purchase_limits=0, **site, **routes)
    run = simulate(case, [[0], [0], [3]], [patients])
    assert run.result.deliveries["from_warehouse"].tolist() == [3, 0, 0, 0]
    assert run.result.deliveries["borrowed"].tolist() == [0, 0, 0, 2]
    assert run.cost == pytest.approx(3 + 3 + 2 * 2)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_a_supply_changes_nothing(unit):
    def cost(unit):
        money = {"prices": np.array([[5, 9, 4]]) / unit, "penalties": 20 / unit, "reserve_prices": 2 / unit}
        amounts = {"demand_per_patient": unit, "purchase_limits": 17 * unit}
        case = small_case(2, 3, kinds=["storable"], lead_days=1, **money, **amounts)
        return simulate(case, [[12 * unit], [7 * unit]], [case.patients]).cost

    assert cost(unit) == pytest.approx(2 * 19 + 17 * (5 + 9) + 20 * (60 - 19 - 34))


def test_foresight_is_a_lower_bound_also_where_the_penalty_is_astronomical():
    case = small_case(
        3, 3, kinds=["backlog"], lead_days=1, purchase_limits=[[40, 1e12, 7]], donation_limits=3
    )
    actual = np.random.default_rng(0).uniform(1e4, 3e5, (1, 3, 3))
    run = simulate(case, [[5], [0], [9]], actual, penalty="cubic")
    first_day = 20 * ((actual[0, :, 0] - [8, 3, 12]) ** 3).sum()
    assert first_day / (actual[0, :, 0].max() ** 2) <= run.foresight_cost <= run.cost


@pytest.mark.parametrize("kind", ["storable", "reusable", "backlog"])
def test_what_is_left_is_salvaged(kind):
    case = small_case(days=2, kinds=[kind], salvage_value=1.5, donation_limits=[[30, 0]])
    run = simulate(case, [[4]], [case.patients])
    assert run.cost == pytest.approx(2 * 4 - 1.5 * (34 if kind == "reusable" else 14))


@pytest.mark.parametrize(("limit", "reached"), [(np.inf, 1), (4, 0.4)])
def test_a_service_level_is_pursued_at_its_implied_penalty(limit, reached):
    # Nine of ten are bought at 5, so a shortage is worth 5. Foresight need reach no more than the policy does.
    case = small_case(days=2, penalties=0, service_level=0.9, storage_limit=0)
    run = simulate(case, [[0]], Scenarios.of(case, [case.patients], purchase_limits=limit))
    assert run.result.service.loc["masks"].tolist() == pytest.approx([0.9, reached, 5], rel=1e-3)
    assert (run.cost, run.foresight_cost) == pytest.approx((100 * reached, 100 * min(reached, 0.9)))


def test_a_market_that_may_close_is_bought_from_early():
    case = small_case(days=2, kinds=["storable"], prices=[[5, 4]])
    believed = Scenarios.of(case, [case.patients] * 2, purchase_limits=[[[np.inf, np.inf]], [[np.inf, 0]]])
    run = simulate(case, [[0]], believed, scenarios=believed)
    assert (run.cost, run.foresight_cost) == pytest.approx((100, (90 + 100) / 2))


@pytest.mark.parametrize("growth", [1.1, 0.93])
def test_the_forecast_follows_a_growth_that_no_scenario_has(growth):
    case = small_case(days=30, patients=100)
    actual = 100 * growth ** np.arange(30)
    with running(epistock.problem(case, scenarios=20), 1, False) as setting:
        day = rolling_morning(setting, State.before(case), actual[None, None, :10], 9)
    forecast = epistock.RidgeForecaster()(day)
    assert forecast.probability @ forecast.patients[:, 0, 12] == pytest.approx(actual[12], rel=0.08)


def test_a_policy_of_ones_own_is_costed_and_its_shipments_keep_their_days():
    sites = {"opening_costs": 0, "warehouse_capacities": 99, "warehouse_prices": 1}
    case = small_case(
        days=2, transport_per_km=1, warehouses=["near", "far"], warehouse_distances=[[1], [3]], **sites
    )

    def far_first(day):
        return Decision(shipped=day.stock.to_numpy()[1:, None] * (np.arange(2) != day.index)[:, None, None])

    run = simulate(case, [[5], [10], [8]], [[[10, 10]]], policy=far_first)
    assert (run.policy, run.cost) == ("far_first", pytest.approx(10 + 18 + 10 + 24 + 2 * 20))
    assert run.result.shipments[["warehouse", "day", "amount"]].to_numpy().tolist() == [
        ["near", "D2", 10],
        ["far", "D1", 8],
    ]
    assert run.result.deliveries["from_warehouse"].tolist() == [8, 10]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"policy": lambda day: Decision(from_stock=6)},
            r"On D2 the policy exceeds stock_limit\[H1,masks\] by 2",
        ),
        ({"policy": lambda day: Decision(ordered=1)}, "would arrive after the last day"),
        ({"policy": lambda day: Decision(donated=-1)}, "donated, hospital 'H1'"),
        ({"policy": lambda day: Decision(transferred=1)}, "no route from H1 to H1"),
        ({"policy": lambda day: None}, "must return a Decision"),
        ({"policy": "myopik"}, "myopic"),
        ({"policy": epistock.Lookahead(lambda day: 3)}, "A forecast must be scenarios"),
        ({"customize": lambda model: None}, "Leave customize out"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(small_case(days=2, lead_days=1), [[10]], [[[10, 10]]], **arguments)
