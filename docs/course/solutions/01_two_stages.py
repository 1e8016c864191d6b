# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Solutions to lesson 1

# %%
import numpy as np
from scipy.optimize import linprog

import epistock

case = epistock.load("../two-hospitals")
settings = {"scenarios": "../two-hospitals/scenarios.csv", "fair": False}

# %% [markdown]
# **1.** With no stock, 40, 110 or 100 kits are missing, which costs 500, 1900 or 1700: in expectation **1160**.
# The worst-case plan needs no recourse and costs 3 × 150 = **450**. Safety costs 70 more than the hedge.

# %%
for north, south, cost in [(0, 0, 1160), (80, 70, 450)]:
    plan = {"North": {"kits": north}, "South": {"kits": south}}
    assert np.isclose(epistock.evaluate(case, plan, **settings).objective, cost)

# %% [markdown]
# **2.** Every missing kit is now a penalty. One more saves 6 at North up to 80, and 4 at South up to 70.
# Both exceed 3, so the plan is **(80, 70)** at **450**. The less recourse there is, the more we must store.

# %%
closed = epistock.solve(case.replace(purchase_limits=0), solver="highs", **settings)
assert np.allclose(closed.storage["kits"], [80, 70]) and np.isclose(closed.objective, 450)

# %% [markdown]
# **3.** South's kits from 30 to 50 save $0.2\,c$ each, which pays while $c > 15$. Just below **15** its stock
# drops to 30. Optimal plans of linear programs jump, although their cost moves continuously.

# %%
for penalty, stock in [(15.1, 50), (14.9, 30)]:
    changed = case.replace(penalties={"South": {"kits": penalty}})
    assert np.isclose(epistock.solve(changed, solver="highs", **settings).storage.loc["South", "kits"], stock)

# %% [markdown]
# **4.** The answer is no to both. The market's row reads $-y_N - y_S \ge h_3$, which has no solution if $h_3 > 0$. No
# plan leads to that right-hand side, so the recourse is relatively complete without being complete. Once shortages are
# forbidden, storing nothing is still allowed in the first stage, but it leaves 40 kits to buy on a market of 20.

# %%
W = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [-1, -1, 0, 0]])
INFEASIBLE = 2
assert linprog([5, 5, 20, 20], A_ub=-W, b_ub=[-20, -20, -1]).status == INFEASIBLE
assert linprog([5, 5], A_ub=-W[:, :2], b_ub=[-20, -20, 20]).status == INFEASIBLE
