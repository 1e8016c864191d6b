# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 3. Benders decomposition
#
# The extensive form grows with every scenario. But once the plan $x$ is fixed, it falls apart into one small LP
# for each. Benders decomposition, here also called the **L-shaped method** (Van Slyke and Wets, 1969), learns the
# expected cost from those small LPs.
#
# ## A multiplier is a slope
#
# For the two hospitals, the recourse in a scenario with demand $d$ and its dual are
#
# $$Q(x) = \min_{y, u \ge 0} \Big\{ \sum_i (5 y_i + 20 u_i) : y_i + u_i \ge d_i - x_i,\ \sum_i y_i \le 20 \Big\}$$
#
# $$\phantom{Q(x)} = \max_{\pi, \lambda \ge 0} \{ \pi^\top (d - x) - 20 \lambda :
# \pi_i \le 5 + \lambda,\ \pi_i \le 20 \}.$$
#
# The dual's constraints do not contain $x$. So multipliers that are optimal at one plan $\hat x$ are feasible at
# every other, and give a plane that touches $Q$ at $\hat x$ and is nowhere above it:
#
# $$Q(x) \ge Q(\hat x) - \pi^\top (x - \hat x).$$
#
# A vector $g$ with $Q(x) \ge Q(\hat x) + g^\top (x - \hat x)$ for all $x$ is called a **subgradient** of $Q$ at
# $\hat x$. It is the gradient where $Q$ is smooth, and at a kink there are many. So $-\pi$ is a subgradient. In the
# general form of lesson 1, where $\pi$ holds the multipliers of all the rows, the subgradient is $-T^\top \pi$.
#
# Let the variable $\theta$ stand for the expected recourse cost. Averaging the scenarios' planes gives an
# **optimality cut**:
#
# $$\theta \ge \sum_k p_k\, \pi_k^\top (h_k - T x).$$
#
# **The first cut by hand.** With no stock the market runs out in every scenario, so one more kit saves a penalty:
# $\pi = (20, 20)$. The recourse costs 500, 1900 or 1700, in expectation 1160.
# We have learnt that $\theta \ge 1160 - 20 x_N - 20 x_S$.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import linprog

import epistock
from epistock import figures

probability = np.array([0.5, 0.3, 0.2])
demand = np.array([[20, 20], [80, 30], [30, 70]])

# %% [markdown]
# ## The method
#
# The **master problem** minimises $3 (x_N + x_S) + \theta$ over the cuts so far. Cuts underestimate, so its
# minimum is a **lower bound**. The true cost of any plan is an **upper bound**. Price the master's plan, add its
# cut, and repeat until the bounds meet.


# %%
def recourse(plan, d):
    """One scenario's cost, and its slope in the plan. The variables are y_N, y_S, u_N, u_S."""
    rows = [[-1, 0, -1, 0], [0, -1, 0, -1], [1, 1, 0, 0]]
    lp = linprog([5, 5, 20, 20], A_ub=rows, b_ub=[*(plan - d), 20])
    return lp.fun, lp.ineqlin.marginals[:2]


def master(cuts):
    """The best plan by the cuts, and a lower bound. The variables are x_N, x_S, theta."""
    rows = [[*slope, -1] for _, slope in cuts]
    limits = [-intercept for intercept, _ in cuts]
    lp = linprog([3, 3, 1], A_ub=rows, b_ub=limits, bounds=[(0, 100), (0, 100), (0, None)])
    return lp.x[:2], lp.fun


plan, lower, upper = np.zeros(2), 0, np.inf
cuts, steps = [], []
while upper - lower > 1e-6:
    costs, slopes = zip(*(recourse(plan, d) for d in demand), strict=True)
    cost, slope = probability @ costs, probability @ slopes
    cuts.append((cost - slope @ plan, slope))
    total = 3 * plan.sum() + cost
    if total < upper:
        best, upper = plan, total
    next_plan, lower = master(cuts)
    steps.append({"North": plan[0], "South": plan[1], "cost": total, "upper": upper, "lower": lower})
    plan = next_plan

assert np.allclose([cuts[0][0], *cuts[0][1]], [1160, -20, -20])
assert np.allclose([*best, upper], [60, 50, 380])
steps = pd.DataFrame(steps, range(1, len(steps) + 1))
steps.round(1)

# %% [markdown]
# ## The cuts, drawn
#
# Each cut is a plane over $(x_N, x_S)$. We look at the slice $x_S = 50$, with the price of the stock added. A cut
# made at a plan outside the slice need not touch the curve in it.

# %%
line = np.column_stack([np.arange(0, 101, 2), np.full(51, 50)])
stock_cost = 3 * line.sum(axis=1)
truth = stock_cost + [probability @ [recourse(x, d)[0] for d in demand] for x in line]
planes = np.array([stock_cost + intercept + line @ slope for intercept, slope in cuts])
assert (planes <= truth + 1e-6).all()

fig, panels = plt.subplots(1, 3, figsize=(11, 3.5), sharey=True, layout="constrained")
for axes, count in zip(panels, [2, 4, len(cuts)], strict=True):
    axes.plot(line[:, 0], planes[:count].T, color="silver", linewidth=1)
    axes.plot(line[:, 0], truth, color="black", label="true cost")
    axes.plot(
        line[:, 0], np.maximum(planes[:count].max(axis=0), stock_cost), "--", label="the master's model"
    )
    axes.set(title=f"{count} cuts", xlabel="stock at North", ylim=(150, 750))
panels[0].set_ylabel("expected cost")
panels[-1].legend()
plt.show()

# %% [markdown]
# The master never learns the whole function, only enough to prove where the minimum is. It must finish, because
# the dual has finitely many vertices. But it does not go steadily downhill: it jumps to wherever its model is most
# optimistic.

# %%
assert (steps["cost"].diff() > 0).any()
fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
steps.plot(x="North", y="South", ax=left, marker="o", legend=False, ylabel="South", title="The plans tried")
for number, step in steps.iterrows():
    left.annotate(number, (step["North"], step["South"]), xytext=(5, 5), textcoords="offset points")
steps[["cost", "upper", "lower"]].plot(
    ax=right, style=["o", "-", "-"], xlabel="iteration", title="The bounds"
)
plt.show()

# %% [markdown]
# ## Feasibility cuts
#
# Without relatively complete recourse, the master may propose a plan $\hat x$ for which some scenario has no solution.
# By Farkas' lemma there is then a vector $\sigma \ge 0$ with $W^\top \sigma \le 0$ and
# $\sigma^\top (h - T \hat x) > 0$. It adds up the scenario's rows to a contradiction. Every plan that is feasible
# in this scenario must avoid the contradiction, and so it satisfies the **feasibility cut**
#
# $$\sigma^\top (h - T x) \le 0 .$$
#
# **By hand.** Forbid shortages, and try the north wave with no stock. Its rows are $y_N \ge 80 - x_N$,
# $y_S \ge 30 - x_S$ and $-y_N - y_S \ge -20$. Their sum is $0 \ge 90 - x_N - x_S$, so the master learns to store at
# least 90. A small LP finds the same $\sigma = (1, 1, 1)$.

# %%
W, T, h = np.array([[1, 0], [0, 1], [-1, -1]]), np.array([[1, 0], [0, 1], [0, 0]]), np.array([80, 30, -20])
sigma = linprog(-(h - T @ [0, 0]), A_ub=W.T, b_ub=[0, 0], bounds=(0, 1)).x
print(f"{sigma @ T} . x >= {sigma @ h}")
assert np.allclose([*sigma, sigma @ h], [1, 1, 1, 90])

# %% [markdown]
# ## From the library
#
# `preset="textbook"` is the method above. A `watch` function sees every iteration. Where an LP has several optima
# the library may take another than ours did, so the paths can differ.


# %%
def show(row, step):
    for cut in step.state["cuts"]:
        print(f"at {step.state['iterate'].round(1)}: theta >= {cut['intercept']:.0f} + {cut['slope']} . x")


small = epistock.problem("two-hospitals", scenarios="two-hospitals/scenarios.csv")
result = epistock.solve(small, solver="benders", options={"preset": "textbook"}, watch=show, fair=False)
assert np.isclose(result.objective, 380)

# %% [markdown]
# ## Wuhan
#
# With 49 first-stage variables, the jumping becomes costly. The default preset has four remedies: a good first
# plan, a master for each supply, separate cuts for groups of scenarios, and a **trust region** that keeps the next
# plan near the best one. We give both presets at most 40 iterations.

# %%
ample = epistock.problem("wuhan-ample", scenarios=5)
runs = {
    preset: epistock.solve(
        ample, solver="benders", options={"preset": preset, "max_iterations": 40}, fair=False
    )
    for preset in ["textbook", "fast"]
}
assert [run.status for run in runs.values()] == ["iteration_limit", "optimal"]
pd.DataFrame(
    {name: {"status": r.status, "iterations": len(r.history), "gap": r.gap} for name, r in runs.items()}
)

# %%
figures.convergence(runs["fast"])

# %% [markdown]
# ## Exercises
#
# 1. Derive by hand the cut at the plan (40, 40). Which plans does it price exactly?
# 2. Write the **multi-cut** method: the master has one $\theta_k$ for each scenario, and gets a cut for each in
#    every iteration. Does it need fewer iterations? What does it cost when there are 10,000 scenarios?
# 3. With shortages forbidden, find all the feasibility cuts of the three scenarios. Which of them are needed, and
#    what is the best plan?
