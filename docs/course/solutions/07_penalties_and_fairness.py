# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Solutions to lesson 7

# %%
import numpy as np

import epistock

case = epistock.load("../two-hospitals").replace(storage_limit=0, purchase_limits=66)
case = case.replace(penalties={"North": {"kits": 21}})
wave = epistock.Scenarios.of(case, [[[80], [30]]])

# %% [markdown]
# **1.** Every kit is worth more at North, which can use all 66. The shortages are **(14, 30)**: South gets nothing.
# The optimum is unique, so a tie-break cannot help. A linear penalty turns a 5% preference into an absolute priority.

# %%
linear = epistock.solve(case, scenarios=wave, fair=True)
assert np.allclose(linear.deliveries["shortage"], [14, 30], atol=0.02)

# %% [markdown]
# **2.** Equal slopes mean $21 M_N / 80 = 20 M_S / 30$. With $M_N + M_S = 44$ that gives **(31.6, 12.4)**.
# A small preference now has a small effect.

# %%
curved = epistock.solve(case, scenarios=wave, penalty=lambda shortage, demand: shortage**2 / demand, gap=1e-9)
assert np.allclose(curved.deliveries["shortage"], [31.6, 12.4], atol=0.05)

# %% [markdown]
# **3.** The square root is concave, so it rewards heaping the shortage on one hospital: **(44, 0)**. epistock refuses
# it. Without convexity a tangent is no longer a lower bound, so neither the cuts of lesson 3 nor the certificate
# would hold.

# %%
south = np.arange(31)
assert (np.sqrt(44 - south) + np.sqrt(south)).argmin() == 0

refusal = ""
try:
    epistock.solve(case, scenarios=wave, penalty=lambda shortage: np.sqrt(shortage))
except epistock.InputError as error:
    refusal = str(error)
print(refusal)
assert "convex" in refusal
