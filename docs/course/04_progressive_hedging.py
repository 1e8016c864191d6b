# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 4. Progressive hedging
#
# Benders splits the problem by stage. Progressive hedging (Rockafellar and Wets, 1991) splits it by scenario:
# let each scenario choose its *own* plan $x_k$, and then make them agree.
#
# With $f_k(x) = c^\top x + Q_k(x)$, which here is $3 (x_N + x_S) + Q_k(x)$, the problem becomes
#
# $$\min \sum_k p_k f_k(x_k) \quad \text{subject to } x_k = \bar x \text{ for every } k,$$
#
# where $\bar x = \sum_k p_k x_k$ is the average plan. These equations are the **nonanticipativity constraints**.
# Without them each scenario is the clairvoyant of lesson 2, and stores its own demand.
#
# We move the constraints into the objective. Each gets a multiplier $w_k$, which acts as a **price** on that scenario's
# plan, and a quadratic cost for straying, of weight $\rho$. The result is the **augmented Lagrangian**
#
# $$L_\rho = \sum_k p_k \Big[ f_k(x_k) + w_k^\top (x_k - \bar x) + \tfrac{\rho}{2} \|x_k - \bar x\|^2 \Big].$$
#
# The quadratic is called the **proximal term**. If we hold $\bar x$ at its last value, $L_\rho$ falls apart into one
# problem for each scenario. An iteration solves those, averages the plans, and moves the prices:
#
# $$x_k \leftarrow \arg\min_x\ f_k(x) + w_k^\top x + \tfrac{\rho}{2} \|x - \bar x\|^2, \qquad
# \bar x \leftarrow \sum_k p_k x_k, \qquad w_k \leftarrow w_k + \rho\,(x_k - \bar x).$$
#
# **The start by hand.** The plans are (20, 20), (80, 30) and (30, 70), so $\bar x = (40, 33)$. With $\rho = 0.1$ the
# prices become (-2, -1.3), (4, -0.3) and (-1, 3.7). Calm is paid to store more, and each wave is taxed on what it
# wants most.
#
# The prices average to zero, so they cancel for any plan that all scenarios share. Hence
# $\sum_k p_k \min_x [f_k(x) + w_k^\top x]$ is a lower bound on the optimum, the **Lagrangian bound**.
# The true cost of $\bar x$ is an upper bound.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import LinearConstraint, linprog, minimize

import epistock
from epistock import figures

probability = np.array([0.5, 0.3, 0.2])
demand = np.array([[20, 20], [80, 30], [30, 70]])

# One scenario's variables are v = (x_N, x_S, y_N, y_S, u_N, u_S), with ROWS @ v <= (-d_N, -d_S, 20).
ROWS = np.array([[-1, 0, -1, 0, -1, 0], [0, -1, 0, -1, 0, -1], [0, 0, 1, 1, 0, 0]])
BOUNDS = [(0, 100)] * 6

# %% [markdown]
# ## The method


# %%
def own_plan(d, w, average, rho):
    """One scenario's plan, given its prices and the pull of the average."""
    costs = np.array([*(3 + w), 5, 5, 20, 20])

    def value_and_gradient(v):
        stray = np.append(v[:2] - average, np.zeros(4))
        return costs @ v + rho / 2 * stray @ stray, costs + rho * stray

    start, rows = [*average, 0, 0, *d], LinearConstraint(ROWS, ub=[*-d, 20])
    return minimize(value_and_gradient, start, jac=True, bounds=BOUNDS, constraints=rows, tol=1e-10).x[:2]


def hedge(rho, iterations):
    """The plans, their average and the prices in each iteration."""
    plans, prices, steps = demand, np.zeros((3, 2)), []
    for _ in range(iterations):
        average = probability @ plans
        prices = prices + rho * (plans - average)
        steps.append((plans, average, prices))
        plans = np.array([own_plan(d, w, average, rho) for d, w in zip(demand, prices, strict=True)])
    return [np.array(part) for part in zip(*steps, strict=True)]


def lower_bound(prices):
    pairs = zip(demand, prices, strict=True)
    return probability @ [
        linprog([*(3 + w), 5, 5, 20, 20], ROWS, [*-d, 20], bounds=BOUNDS).fun for d, w in pairs
    ]


def true_cost(plan):
    missing = np.maximum(demand - plan, 0).sum(axis=1)
    return 3 * plan.sum() + probability @ (5 * np.minimum(missing, 20) + 20 * np.maximum(missing - 20, 0))


# %%
plans, averages, prices = hedge(rho=0.1, iterations=60)
assert np.allclose(prices[0], [[-2, -1.3], [4, -0.3], [-1, 3.7]])
assert np.allclose(averages[-1], [60, 50], atol=0.05) and abs(lower_bound(prices[-1]) - 380) < 0.1

names = ["calm", "north wave", "south wave"]
fig, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
left.plot(plans[:30, :, 0], label=names)
left.plot(averages[:30, 0], "k--", label="average")
left.set(title="Stock at North", xlabel="iteration")
left.legend()
middle.plot(prices[:30, :, 0])
middle.set(title="Price w on North's stock", xlabel="iteration")
right.plot([true_cost(x) for x in averages[:30]], "k", label="cost of the average")
right.plot([lower_bound(w) for w in prices[:30]], "k:", label="lower bound")
right.set(title="The certificate", xlabel="iteration")
right.legend()
plt.show()

# %% [markdown]
# ## The effect of rho
#
# For a convex problem the method converges with any $\rho > 0$, but the speed is another matter. With a small
# $\rho$ the prices build up slowly, and the scenarios go on disagreeing. With a large $\rho$ they agree at once,
# and then crawl together towards the optimum.

# %%
fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
ends = {}
for rho in [0.002, 0.1, 50]:
    plans, averages, _ = hedge(rho, 60)
    disagreement = np.sqrt(((plans - averages[:, None]) ** 2).sum(axis=2) @ probability)
    excess = np.array([true_cost(x) - 380 for x in averages])
    left.semilogy(np.maximum(disagreement, 1e-4), label=f"rho = {rho}")
    right.semilogy(np.maximum(excess, 1e-4))
    ends[rho] = {"disagreement": disagreement[-1], "cost above optimum": excess[-1]}
left.set(title="Disagreement (drawn down to 1e-4)", xlabel="iteration")
right.set(title="Cost above the optimum", xlabel="iteration")
left.legend()
plt.show()

assert ends[50]["disagreement"] < 1e-3 and ends[50]["cost above optimum"] > 50
pd.DataFrame(ends).T.rename_axis("rho").round(4)

# %% [markdown]
# With $\rho = 50$ the scenarios agree to a thousandth of a kit, on a plan that costs over 50 too much.
# **Agreement is not optimality.** Stop on the gap between the bounds.
#
# ## From the library
#
# A fixed `rho` with `accelerate=False` is the method above, except that the quadratic term is approximated by chords.
# It stops on the gap.

# %%
small = epistock.problem("two-hospitals", scenarios="two-hospitals/scenarios.csv")
states = []
result = epistock.solve(
    small,
    solver="ph",
    options={"rho": 0.1, "accelerate": False},
    gap=1e-4,
    watch=lambda row, step: states.append(step.state),
    fair=False,
)
assert np.allclose(states[0]["average"], [40, 33]) and abs(result.objective - 380) < 0.04
print("The last prices:", states[-1]["multipliers"].round(1), sep="\n")
result

# %% [markdown]
# ## Wuhan
#
# $\rho$ is a price divided by an amount, so no one value suits both drugs and vehicles. By default the library
# chooses one for each variable, and adapts it as it goes.

# %%
wuhan = epistock.solve("wuhan-ample", scenarios=4, solver="ph", gap=1e-4, fair=False)
assert wuhan.status == "optimal"
figures.convergence(wuhan)

# %% [markdown]
# ## Exercises
#
# 1. What is the lower bound when all prices are zero? You have met this number before.
# 2. Find by hand prices that prove (60, 50) optimal: they must average to zero, and make that plan optimal for
#    each scenario alone. Start with calm. Check with `lower_bound`.
# 3. With the library and `accelerate=False`, count the iterations to a gap of 1e-3 for `rho` = 0.01, 0.1 and 10,
#    allowing at most 100. Why is a good value near (price of a kit) / (spread of demand)?
