# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Solutions to lesson 10

# %%
import numpy as np

import epistock

case = epistock.load("../two-hospitals").replace(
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


def simulate(case, paths, policy):
    no_stock = {"North": {"kits": 0}, "South": {"kits": 0}}
    return epistock.simulate(case, no_stock, actual=paths, scenarios=paths, policy=policy)


# %% [markdown]
# **1.** Foresight still pays **200**, and the myopic policy pays 50 + 8 × 30 = **290**. A doubtful kit now saves only
# 0.5 × 8 = 4, so the lookahead buys just the 20 that are sure, and pays 100 + 0.5 × 8 × 40 = **260**.

# %%
myopic, lookahead = (simulate(case.replace(prices=[[5, 8]]), futures, p) for p in ["myopic", "lookahead"])
assert np.allclose([myopic.foresight_cost, myopic.cost, lookahead.cost], [200, 290, 260])

# %% [markdown]
# **2.** The two scenarios differ from the first day, so nonanticipativity no longer binds. The best policy buys 20 or
# 62 and pays **205**, as foresight does. Foresight is worth nothing, because today's patients already tell everything.
# A policy can learn this only if it trusts that there are no other futures. Scenarios that are drawn as separate paths
# nearly always differ on the first day, and so a policy must be tested on paths that it has not seen.


# %%
def read_the_warning(day):
    is_like_today = day.believed.patients[:, 0, 0] == day.patients[0, 0, 0]
    return day.cheapest(epistock.Scenarios.of(day.case, day.believed.patients[is_like_today]))


warned = epistock.Scenarios.of(case, [[[10, 10], [0, 0]], [[12, 50], [0, 0]]])
run = simulate(case, warned, read_the_warning)
assert np.allclose([run.cost, run.foresight_cost], 205)

# %% [markdown]
# **3.** It expects 30 patients tomorrow, so it buys 40 today, and 20 more if the day is busy. That costs
# 200 + 0.5 × 12 × 20 = **320**. It is the averager, and the 20 that it loses to the lookahead is a VSS.

# %%
assert np.isclose(simulate(case, futures, lambda day: day.cheapest(day.believed.mean())).cost, 320)
