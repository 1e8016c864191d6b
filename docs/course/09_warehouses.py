# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 9. Warehouses: an integer first stage
#
# A warehouse is either opened or it is not. Such a choice makes the problem a **stochastic mixed-integer program**.
# This lesson shows why rounding does not solve it, and how much of Benders' method survives.
#
# ## A depot for the two hospitals
#
# Return to lesson 1, and add a depot that costs **40** to open. A kit stored there costs 3, as it does anywhere, and it
# can be sent to either hospital for **1** once the demand is known. The two waves never come together, so the same kit
# can serve in both. This is called **pooling**.
#
# **By hand.** With the depot closed, the best cost is 380. Suppose that it is open. The total demands are 40, 110 and
# 100, and the market has 20. Up to a total stock of 90, one more kit prevents a penalty in the north wave, which is
# worth 0.3 × 20 = 6. Beyond 90 it saves at most a purchase in each wave, which is worth 0.5 × 5 = 2.5. So we store 90.
# Each hospital needs 30 in either wave and keeps those itself, and the other 30 go to the depot.
#
# | | Stock | North wave | South wave | Opening | Expected cost |
# |---|---|---|---|---|---|
# | Closed | 3 × 110 | buy 20 | buy 20 | 0 | 380 |
# | Open | 3 × 90 | send 30, buy 20 | send 30, buy 10 | 40 | 270 + 0.3 × 130 + 0.2 × 80 + 40 = **365** |
#
# Pooling saves 55, so the depot is worth its 40.
#
# ## The model
#
# Let $o \in \{0, 1\}$ say whether the depot is open, and let $v$ be its stock. The constraint
#
# $$v \le M o$$
#
# keeps a closed depot empty. The constant $M$, known as a **big M**, must be so large that it rules out no useful plan.
# No scenario needs more than 110 kits, so 110 will do.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from region import one_supply

import epistock
from epistock import figures

probability = np.array([0.5, 0.3, 0.2])
demand = np.array([[20, 20], [80, 30], [30, 70]])


def relaxation(big_m, low=0, high=1):
    """The optimum, and its o, when o may be any number from `low` to `high`."""
    hospitals, scenarios = range(2), range(3)
    m = pyo.ConcreteModel()
    m.o, m.v = pyo.Var(bounds=(low, high)), pyo.Var(within=pyo.NonNegativeReals)
    m.x = pyo.Var(hospitals, bounds=(0, 100))
    m.sent, m.y, m.u = (pyo.Var(scenarios, hospitals, within=pyo.NonNegativeReals) for _ in range(3))
    m.only_if_open = pyo.Constraint(expr=m.v <= big_m * m.o)
    m.depot = pyo.Constraint(scenarios, rule=lambda m, k: m.sent[k, 0] + m.sent[k, 1] <= m.v)
    m.market = pyo.Constraint(scenarios, rule=lambda m, k: m.y[k, 0] + m.y[k, 1] <= 20)

    @m.Constraint(scenarios, hospitals)
    def cover(m, k, i):
        return m.x[i] + m.sent[k, i] + m.y[k, i] + m.u[k, i] >= demand[k, i]

    recourse = sum(probability[k] * (m.sent[k, i] + 5 * m.y[k, i] + 20 * m.u[k, i]) for k, i in m.y)
    m.cost = pyo.Objective(expr=40 * m.o + 3 * (m.x[0] + m.x[1] + m.v) + recourse)
    pyo.SolverFactory("highs").solve(m)
    return m.cost(), m.o()


# %% [markdown]
# ## The relaxation, and branching
#
# Letting $o$ be a fraction gives an LP, the **linear relaxation**. It allows more plans, so its optimum is a lower
# bound. It stores the same 30 kits at the depot, but pays for only $o = 30 / M$ of the opening.

# %%
relaxed = pd.DataFrame({big_m: relaxation(big_m) for big_m in [110, 1000]}, ["lower bound", "o"]).T
assert np.allclose(relaxed, [[325 + 40 * 30 / big_m, 30 / big_m] for big_m in [110, 1000]])
relaxed.rename_axis("M").round(2)

# %% [markdown]
# Rounding $o = 0.27$ would close the depot, which is the wrong answer. And a careless $M$ of 1000 weakens the bound
# from 336 to 326, although it describes the same integer problem.
#
# **Branch and bound** splits the problem on a fractional variable, here into $o = 0$ and $o = 1$, and solves the
# relaxation of each part. It splits again wherever a solution is fractional. It drops any part whose bound is no better
# than the best integer plan so far, the **incumbent**. With $n$ sites there are $2^n$ choices, and tight bounds
# spare us most of them.

# %%
closed, opened = relaxation(110, 0, 0)[0], relaxation(110, 1, 1)[0]
assert np.allclose([closed, opened], [380, 365])

shares = np.linspace(0, 1, 12)
fig, axes = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for big_m in [110, 1000]:
    points = np.union1d(shares, [20 / big_m, 30 / big_m])
    axes.plot(points, [relaxation(big_m, o, o)[0] for o in points], label=f"M = {big_m}")
axes.plot([0, 1], [closed, opened], "ko", label="the two real choices")
axes.set(xlabel="o, the share of the depot that is open", ylabel="least expected cost")
axes.legend()
plt.show()

# %% [markdown]
# Each curve dips below both real choices, and the larger $M$ makes it dip further.
#
# ## Benders with an integer master
#
# Once the plan is fixed, each scenario is still an LP. So the recourse function is still convex, and every cut of
# lesson 3 is still valid. Only the master changes: it keeps $o$ whole, and is solved by branch and bound. The cuts that
# were made at fractional plans are valid too, so epistock solves the relaxation first and keeps them.
#
# Integers in the *second* stage are a much harder matter. The recourse function is then neither convex nor continuous,
# and multipliers no longer give its slope.

# %%
case = epistock.load("two-hospitals").replace(
    warehouses=("Depot",),
    opening_costs=40,
    warehouse_capacities=np.inf,
    warehouse_prices=3,
    warehouse_distances=1,
    transport_per_km=1,
)
result = epistock.solve(case, scenarios="two-hospitals/scenarios.csv", solver="benders", fair=False)
assert result.open_warehouses == ["Depot"] and np.isclose(result.objective, 365)
assert np.allclose(result.storage["kits"], 30, atol=0.01)
result

# %% [markdown]
# ## Eight sites in a region
#
# The region of lesson 2 has eight candidate warehouses, and so 256 choices. We plan its ventilators for 40 epidemics,
# with and without them. Closing the last digits of the gap is slow with integers, so we ask for 0.1%.

# %%
ventilators = one_supply("ventilators")
settings = {"solver": "benders", "gap": 1e-3, "fair": False}
pooled = epistock.solve(ventilators, scenarios=40, **settings)
apart = epistock.solve(ventilators.replace(warehouses=()), scenarios=40, **settings)
plans = {"with warehouses": pooled, "without": apart}
table = pd.DataFrame({name: {**plan.costs, "total": plan.objective} for name, plan in plans.items()})
bought = pooled.storage["ventilators"]
reserve, fewer = bought[pooled.open_warehouses].sum(), apart.storage["ventilators"].sum() - bought.sum()
print(f"Open: {pooled.open_warehouses}, with {reserve:.0f} of {bought.sum():.0f} ventilators.")
assert len(pooled.open_warehouses) == 1 and 0.4 < reserve / bought.sum() < 0.6 and 40 < fewer < 60
assert round(1 - pooled.objective / apart.objective, 2) == 0.08
(table.fillna(0) / 1e6).round(2).rename_axis("million EUR")

# %%
figures.storage(pooled)

# %% [markdown]
# One warehouse opens, and it holds about half of the ventilators. The region buys about 50 fewer of them, and its
# expected cost falls by 8%. The hospitals keep what they are likely to need, and the warehouse holds the reserve.
#
# Do not read much into *which* site opens. The plans with North and with West differ in cost by less than the gap that
# we asked for, so the solver may return either. The amounts are still fractions. `pack_size=1` would make them whole,
# at the price of 28 more integer variables.
#
# ## Exercises
#
# 1. The depot now costs 70 to open. What does the relaxation with $M = 110$ choose? Is it safe to round $o$ up?
# 2. The waves now come together: demand is (20, 20) or (80, 70), each with probability 0.5. What is the depot worth?
# 3. Without a depot, kits come in packs of 25. Find the best plan by hand, and check it with `pack_size=25`.
