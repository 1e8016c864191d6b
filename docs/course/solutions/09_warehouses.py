# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Solutions to lesson 9

# %%
import numpy as np

import epistock

case = epistock.load("../two-hospitals").replace(
    warehouses=("Depot",),
    opening_costs=40,
    warehouse_capacities=np.inf,
    warehouse_prices=3,
    warehouse_distances=1,
    transport_per_km=1,
)
settings = {"scenarios": "../two-hospitals/scenarios.csv", "fair": False}

# %% [markdown]
# **1.** In the relaxation a kit at the depot costs 70 / 110 = 0.64 more than one elsewhere. Each of the first 20 there
# replaces a kit at both hospitals, which saves far more. Each of the last 10 saves only 0.2 × 4 - 0.3 × 1 = 0.5 over a
# kit at North. So it keeps 20, with $o = 0.18$. Rounding up leads to 325 + 70 = 395, while the closed depot costs
# **380**. In the lesson it was wrong to round down, and here it is wrong to round up.

# %%
dear = epistock.solve(case.replace(opening_costs=70), **settings)
assert dear.open_warehouses == [] and np.isclose(dear.objective, 380)

# %% [markdown]
# **2.** It is worth **nothing**. Each kit is needed at a hospital that is known in advance, so it may as well be stored
# there. Even a free depot stays empty. Pooling insures against not knowing *where* the need will be, and not against
# the size of the epidemic.

# %%
together = epistock.Scenarios.of(case, [[[20], [20]], [[80], [70]]])
free = epistock.solve(case.replace(opening_costs=0), scenarios=together, fair=False)
assert np.isclose(free.storage.loc["Depot", "kits"], 0)

# %% [markdown]
# **3.** South's 50 is two packs already. At North, going down to 50 saves 30 and adds 0.3 × 10 × 20 = 60. Going up to
# 75 costs 45 and saves 0.3 × 15 × 5 = 22.5. So the plan is **(75, 50)** at **402.5**, although 50 is nearer to 60.

# %%
packed = epistock.solve(epistock.load("../two-hospitals").replace(pack_size=25), **settings)
assert np.allclose(packed.storage["kits"], [75, 50]) and np.isclose(packed.objective, 402.5)
