# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Solutions to lesson 4

# %%
import numpy as np
from scipy.optimize import linprog

import epistock

probability = np.array([0.5, 0.3, 0.2])
demand = np.array([[20, 20], [80, 30], [30, 70]])
ROWS = np.array([[-1, 0, -1, 0, -1, 0], [0, -1, 0, -1, 0, -1], [0, 0, 1, 1, 0, 0]])


def lower_bound(prices):
    pairs = zip(demand, prices, strict=True)
    return probability @ [
        linprog([*(3 + w), 5, 5, 20, 20], ROWS, [*-d, 20], bounds=(0, 100)).fun for d, w in pairs
    ]


# %% [markdown]
# **1.** Without prices each scenario plans for itself, so the bound is **WS = 219**. The prices must make up
# exactly the EVPI, which is why they are called the prices of information.

# %%
assert np.isclose(lower_bound(np.zeros((3, 2))), 219)

# %% [markdown]
# **2.** A scenario leaves kits unused only if they are free, so $w = -3$ at every hospital without a wave.
# A zero average then needs $0.3\,w = 0.7 \times 3$ at North in its wave, so $w = 7$, and $0.2\,w = 0.8 \times 3$ at
# South in its wave, so $w = 12$. Stock there costs 10 and 15: more than a purchase and less than a penalty.
# So each wave empties the market and stores the rest, which is 60 and 50.

# %%
prices = np.array([[-3, -3], [7, -3], [-3, 12]])
assert np.allclose(probability @ prices, 0) and np.isclose(lower_bound(prices), 380)

# %% [markdown]
# **3.** The prices must travel a few units of money, in steps of $\rho$ times a disagreement of some tens of kits.
# The average must travel some tens of kits, in steps of a few units of money over $\rho$. A value near
# 3 / 30 = **0.1** lets both arrive together, and is the fastest of the three.

# %%
small = epistock.problem("../two-hospitals", scenarios="../two-hospitals/scenarios.csv")
counts = {}
for rho in [0.01, 0.1, 10]:
    options = {"rho": rho, "accelerate": False, "max_iterations": 100}
    result = epistock.solve(small, solver="ph", options=options, gap=1e-3, fair=False)
    counts[rho] = len(result.history)
    print(rho, counts[rho], result.status)
assert counts[0.1] < min(counts[0.01], counts[10])
