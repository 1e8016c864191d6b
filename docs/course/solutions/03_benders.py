# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Solutions to lesson 3

# %%
import numpy as np
from scipy.optimize import linprog

import epistock

probability = np.array([0.5, 0.3, 0.2])
demand = np.array([[20, 20], [80, 30], [30, 70]])


def recourse(plan, d):
    rows = [[-1, 0, -1, 0], [0, -1, 0, -1], [1, 1, 0, 0]]
    lp = linprog([5, 5, 20, 20], A_ub=rows, b_ub=[*(plan - d), 20])
    return lp.fun, lp.ineqlin.marginals[:2]


# %% [markdown]
# **1.** Calm costs nothing. The north wave costs 500 with $\pi = (20, 0)$, and the south wave 300 with
# $\pi = (0, 20)$. The expectation is 210 with slope (-6, -4), so $\theta \ge 610 - 6 x_N - 4 x_S$.
# It is exact wherever those multipliers stay optimal: $30 \le x_N \le 60$ and $30 \le x_S \le 50$.

# %%
for plan in np.array([[40, 40], [30, 30], [60, 30], [30, 50], [60, 50]]):
    assert np.isclose(probability @ [recourse(plan, d)[0] for d in demand], 610 - plan @ [6, 4])

# %% [markdown]
# **2.** Averaging cuts throws information away, so keeping them apart usually saves iterations, as it does here.
# The price is a master that gains a row for each scenario in every iteration. With 10,000 scenarios it soon
# rivals the extensive form, and so the library cuts by groups.

# %%
plan, lower, upper = np.zeros(2), 0, np.inf
rows, limits, iterations = [], [], 0
while upper - lower > 1e-6:
    iterations += 1
    total = 3 * plan.sum()
    for k, d in enumerate(demand):
        cost, slope = recourse(plan, d)
        total += probability[k] * cost
        rows.append([*slope, *-np.eye(3)[k]])
        limits.append(slope @ plan - cost)
    upper = min(upper, total)
    lp = linprog([3, 3, *probability], A_ub=rows, b_ub=limits, bounds=[(0, 100)] * 2 + [(0, None)] * 3)
    plan, lower = lp.x[:2], lp.fun

print(iterations, "iterations")
assert np.isclose(upper, 380) and iterations <= 6

# %% [markdown]
# **3.** A scenario is feasible if at most 20 kits are missing: $x_N \ge d_N - 20$, $x_S \ge d_S - 20$ and
# $x_N + x_S \ge d_N + d_S - 20$. Over all scenarios that leaves $x_N \ge 60$ and $x_S \ge 50$, which imply the rest.
# The old optimum **(60, 50)** meets them and has no shortage, so it is still the best. The library finds such cuts
# by itself.


# %%
def forbid_shortage(model):
    model.unmet.setub(0)


strict = epistock.problem(
    "../two-hospitals", scenarios="../two-hospitals/scenarios.csv", customize=forbid_shortage
)
result = epistock.solve(strict, solver="benders", options={"preset": "textbook"}, fair=False)
assert np.allclose(result.storage["kits"], [60, 50]) and result.history["feasibility_cuts"].sum() > 0
