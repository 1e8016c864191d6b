# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 10. Scenarios, and deciding day by day
#
# A certificate says that a plan is the best *for the model*. This lesson tests two things that the model takes on
# trust: that its scenarios resemble what may happen, and that deliveries can be chosen knowing the whole epidemic.
#
# ## Errors that cancel, and errors that do not
#
# Stock has to cover a *total* of many uncertain numbers. Suppose that each of $n$ equal numbers has a standard
# deviation of 10%. If they are independent, their total has one of only $10\% / \sqrt{n}$, which is 0.3% for 20
# hospitals on 60 days. If they all move together, the total keeps the full 10%.
#
# The scenarios that we drew for Wuhan are of the first kind, which epistock calls a `band`. A `wave` is of the second
# kind: it makes the whole epidemic larger or smaller, and earlier or later. Here are both for the region of lesson 2.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from region import one_supply

import epistock

region = one_supply("ventilators").replace(warehouses=())
beliefs = {kind: epistock.scenarios(region, scenarios=40, uncertainty=kind) for kind in ["band", "wave"]}

fig, panels = plt.subplots(1, 2, figsize=(10, 3.5), sharey=True, layout="constrained")
for axes, (kind, drawn) in zip(panels, beliefs.items(), strict=True):
    axes.plot(np.arange(1, 61), drawn.patients.sum(axis=1).T, color="C0", linewidth=0.7, alpha=0.6)
    axes.set(title=f"40 scenarios: {kind}", xlabel="day")
panels[0].set_ylabel("patients in all hospitals")
plt.show()

# %% [markdown]
# ## Test a plan on scenarios that it has not seen
#
# We make a plan for each belief, and evaluate both on 100 fresh waves. This is an **out-of-sample test**.

# %%
fresh = epistock.problem(region, scenarios=100, uncertainty="wave", seed=1)
plans, rows = {}, {}
for kind, drawn in beliefs.items():
    plans[kind] = epistock.solve(region, scenarios=drawn, solver="benders", gap=1e-4, fair=False)
    tested = epistock.evaluate(fresh, plans[kind], fair=False)
    rows[kind] = {"promised": plans[kind].objective / 1e6, "on fresh waves": tested.objective / 1e6}
tests = pd.DataFrame(rows).T.rename_axis("million EUR")
assert np.allclose(tests, [[4.4, 14.9], [11.3, 11.8]], atol=0.1)
tests.round(1)

# %% [markdown]
# The plan for the band promises 4.4 million, and costs 14.9 million when waves come. The plan for waves promises 11.3
# million, and costs 11.8 million. Both were certified. More scenarios would cure the second plan's sampling error, but
# no number of them would cure the first plan's wrong distribution.
#
# ## Foresight
#
# In a two-stage model the second stage sees its whole scenario. In life we learn one day at a time, which makes the
# problem **multistage**. Its solution is a **policy**: a rule that turns what has been seen so far into today's
# decision. Nonanticipativity now applies on every day. Two scenarios that agree up to today must get the same decision
# today.
#
# **By hand.** Take North alone, with no stock, for two days. It has 10 patients today, and tomorrow it will have 10 or
# 50, with equal probability. Kits keep. They cost 5 today and 12 tomorrow, and the market has no limit.
#
# | Who decides | Buys today | Buys tomorrow | Expected cost |
# |---|---|---|---|
# | A planner with **foresight** | 20 or 60, as will be needed | nothing | 5 × 40 = **200** |
# | A **myopic** policy, which serves today only | 10 | 10 or 50 | 50 + 12 × 30 = **410** |
# | A **lookahead** policy, which plans for both futures | 60 | nothing | 5 × 60 = **300** |
#
# The lookahead buys the 40 doubtful kits because each costs 5 and saves 0.5 × 12 = 6. Nobody can carry out the first
# row, which is what the two-stage model reports. Its cost is a lower bound on that of every policy.
#
# `epistock.simulate` reveals each actual path to a policy, one day at a time.

# %%
case = epistock.load("two-hospitals").replace(
    days=("D1", "D2"),
    kinds=("storable",),
    patients=[[10, 30], [0, 0]],
    prices=[[5, 12]],
    storage_limit=0,
    purchase_limits=np.inf,
    donation_limits=0,
    penalty_weights=1,
)
futures = epistock.Scenarios.of(case, [[[10, 10], [0, 0]], [[10, 50], [0, 0]]])
no_stock = {"North": {"kits": 0}, "South": {"kits": 0}}
for policy, cost in [("myopic", 410), ("lookahead", 300)]:
    run = epistock.simulate(case, no_stock, actual=futures, scenarios=futures, policy=policy)
    print(f"{policy}: {run.cost:.0f}, against {run.foresight_cost:.0f} with foresight")
    assert np.allclose([run.cost, run.foresight_cost], [cost, 200])

# %% [markdown]
# ## A rolling horizon
#
# With 60 days, the futures branch too often to be listed. So the lookahead policy works on a **rolling horizon**. Every
# morning it does three things:
#
# 1. It forecasts a few scenarios for the remaining days, from the patients so far and the scenarios that it believes.
# 2. It solves a two-stage problem whose first stage is today's orders and deliveries.
# 3. It carries out only today's part.
#
# That is not the best possible policy, since each morning's problem pretends that all will be known tomorrow. But it
# can be carried out, and the bound from foresight tells us how much room is left for a better one. We run the plan for
# waves through one large epidemic that it has not seen, with four forecast scenarios a day.

# %%
totals = fresh.scenarios.patients.sum(axis=(1, 2))
large = epistock.Scenarios.of(region, fresh.scenarios.by_class(region)[[totals.argsort()[90]]])
policies = {"myopic": "myopic", "lookahead": epistock.Lookahead(epistock.RidgeForecaster(count=4))}
believed = epistock.problem(region, scenarios=beliefs["wave"])
results = {
    name: epistock.simulate(believed, plans["wave"], actual=large, policy=policy).result
    for name, policy in policies.items()
}
results["foresight"] = epistock.evaluate(region, plans["wave"], scenarios=large, fair=False)

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
for name, result in results.items():
    daily = result.deliveries.groupby("day", sort=False)[["purchased", "shortage"]].sum()
    left.plot(np.arange(1, 61), daily["purchased"].cumsum(), label=name)
    right.plot(np.arange(1, 61), daily["shortage"])
left.set(xlabel="day", title="Ordered ventilators that have arrived")
right.set(xlabel="day", title="Ventilators lacking")
left.legend()
plt.show()

costs = pd.Series({name: result.objective / 1e6 for name, result in results.items()}, name="million EUR")
closed = (costs["myopic"] - costs["lookahead"]) / (costs["myopic"] - costs["foresight"])
assert results["myopic"].costs["purchase"] == 0 and abs(closed - 0.6) < 0.07
costs.round(1)

# %% [markdown]
# The myopic policy never orders, because a ventilator costs more than one day's penalty. The lookahead orders all that
# the market allows from the first day, just as foresight does. But it must name each ventilator's hospital 14 days
# ahead, and it stops ordering too soon. So it closes only about 60% of the distance from the myopic cost to that of
# foresight.
#
# One path is an anecdote, as lesson 2 warned. To compare policies, simulate them on many. In a real epidemic,
# `epistock.today` takes the patients so far and makes one step of the same policy.
#
# ## Exercises
#
# 1. In the two days, tomorrow's price falls to 8. What does each of the three planners pay?
# 2. Return to the price of 12, and let today give a warning: there are 10 patients before a quiet day, and 12 before a
#    busy one. What does the best policy pay, and what is foresight now worth?
# 3. Write a policy that plans for the mean of the believed scenarios, with `day.cheapest(day.believed.mean())`. What
#    does it pay in the lesson's two days? Which planner of lesson 2 is it?
