# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 5. Games and variational inequalities
#
# So far one planner has decided everything. In an epidemic each hospital buys for itself, and they compete for
# one market. A game has no single objective to minimise, so we need a more general kind of problem. This lesson
# defines it, and the property that makes it solvable.
#
# ## The game
#
# Each hospital has stored only 20 kits, and the north wave has come: North lacks 60 and South lacks 10. Let North's
# penalty be 30 and South's 20. Each chooses its purchase to minimise its own cost,
#
# $$F_N = 5 y_N + 30\,(60 - y_N)^+, \qquad F_S = 5 y_S + 20\,(10 - y_S)^+, \qquad y_N + y_S \le 20 .$$
#
# At an **equilibrium** neither can gain by changing its own purchase alone. It is a *generalised* Nash equilibrium,
# because what one takes limits what the other may. North takes whatever is left, and South does so up to 10. So
# **every** split of the 20 with $y_S \le 10$ is an equilibrium. They are not equally good: the total cost is
# $1500 + 10\,y_S$.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import epistock

case = epistock.load("two-hospitals")
unequal = case.replace(penalties={"North": {"kits": 30}})
wave = epistock.Scenarios.of(unequal, [[[80], [30]]])
planned = epistock.evaluate(
    unequal, {"North": {"kits": 20}, "South": {"kits": 20}}, scenarios=wave, fair=False
)

verdicts = {}
for split in [(20, 0), (10, 10), (5, 15), (5, 5)]:
    check = epistock.equilibrium(planned, planned.deliveries.assign(purchased=split))
    verdicts[str(split)] = {"equilibrium": check.is_equilibrium, "most to gain alone": check.max_gain}
verdicts = pd.DataFrame(verdicts).T.rename_axis("purchases")
assert list(verdicts["equilibrium"]) == [True, True, False, False]
assert np.allclose(planned.deliveries["purchased"], [20, 0]) and np.isclose(planned.objective, 3 * 40 + 1500)
verdicts

# %%
fig, axes = plt.subplots(figsize=(5.5, 4), layout="constrained")
axes.fill([0, 20, 0], [0, 0, 20], color="0.92", label="what the market allows")
axes.plot([20, 10], [0, 10], linewidth=4, label="equilibria")
axes.plot(20, 0, "*", markersize=16, label="the planner's choice")
axes.set(xlabel="North buys", ylabel="South buys")
axes.legend()
plt.show()

# %% [markdown]
# One equilibrium is special. Put the *same* surcharge $\pi = 25$ on the scarce kits for both. South then buys none,
# and North is content to take all 20. This **variational equilibrium** is the planner's optimum, and $\pi$ is the
# multiplier of the market's limit. As each $F_i$ depends only on that hospital's own decisions, minimising
# $\sum_i F_i$ always finds an equilibrium. So our stochastic program was solving the game all along.
#
# ## Variational inequalities
#
# Let $K$ be a closed convex set, and let $G$ be a map from $K$ to vectors of the same length. The **variational
# inequality** VI$(K, G)$ is the problem of finding a point $w^* \in K$ with
#
# $$G(w^*)^\top (w - w^*) \ge 0 \quad \text{for all } w \in K .$$
#
# Think of $G$ as a list of marginal costs. The inequality says that no feasible move from $w^*$ saves money at the
# margin. If $G$ is the gradient of a convex function, the solutions are exactly its minima over $K$. But $G$ need not
# be a gradient. In a game, it lists each player's marginal cost of that player's own decision.
#
# **By hand.** Nobody buys more than they lack, so $K$ is the set of $y \ge 0$ with $y_S \le 10$ and
# $y_N + y_S \le 20$. On it $G = (5 - 30,\ 5 - 20) = (-25, -15)$. The split (10, 10) does not solve the VI, because the
# move to (20, 0) gives $-25 \times 10 + 15 \times 10 = -100$. The split (20, 0) does. The inequality is linear in $w$,
# so it is enough to check the four corners of $K$.

# %%
corners, marginal_costs = np.array([[0, 0], [20, 0], [10, 10], [0, 10]]), np.array([-25, -15])
assert ((corners - [10, 10]) @ marginal_costs).min() == -100
assert ((corners - [20, 0]) @ marginal_costs).min() == 0

# %% [markdown]
# So the VI picks out the variational equilibrium, which is how that got its name.
#
# When $K$ is the set of all $w \ge 0$, the VI says that $w \ge 0$, $G(w) \ge 0$, and in each component one of the two
# is zero. This is a **complementarity problem**, and we write it as $w \perp G(w)$. Multipliers bring our game into
# that form, with the unknowns $y_N$, $y_S$, the surcharge $\pi$, and a multiplier $\nu$ for South's limit of 10:
#
# $$y_N \perp \pi - 25, \qquad y_S \perp \pi + \nu - 15, \qquad \pi \perp 20 - y_N - y_S, \qquad \nu \perp 10 - y_S .$$

# %%
A = np.array([[0, 0, 1, 0], [0, 0, 1, 1], [-1, -1, 0, 0], [0, -1, 0, 0]])
b = np.array([-25, -15, 20, 10])  # G(w) = A w + b
solution = np.array([20, 0, 25, 0])
assert (np.minimum(solution, A @ solution + b) == 0).all()

# %% [markdown]
# ## Monotonicity
#
# The map $G$ is **monotone** on $K$ if
#
# $$(G(v) - G(w))^\top (v - w) \ge 0 \quad \text{for all } v, w \in K .$$
#
# It is **strongly monotone** if the left side is at least $m \|v - w\|^2$ for some $m > 0$. In one dimension a monotone
# map is a function that never falls. Monotonicity does for a VI what convexity does for minimisation:
#
# - A differentiable function is convex exactly when its gradient is monotone.
# - If $G$ is continuous and monotone, the solutions form a convex set, which may be empty.
# - If $G$ is continuous and strongly monotone, there is exactly one solution.
#
# Our matrix has $A^\top = -A$, so $(v - w)^\top A\,(v - w) = 0$, and $G$ is monotone with nothing to spare. It is not
# the gradient of any function, since a matrix of second derivatives would be symmetric.
#
# ## Solving it
#
# The obvious method steps against $G$ and cuts off what is negative: $w \leftarrow (w - G(w) / r)^+$. Hospitals buy
# more while kits are cheap, and the surcharge rises while they ask for too many. The **proximal point method** instead
# takes as its next point the solution $v$ of
#
# $$v \perp G(v) + r\,(v - w).$$
#
# The added term makes a monotone map strongly monotone, so that each step has exactly one answer. We find it by
# repeating $v \leftarrow (w - G(v) / r)^+$, which converges here because $r$ is large enough.


# %%
def plain_step(w, r=4):
    return np.maximum(w - (A @ w + b) / r, 0)


def proximal_step(w, r=4):
    v = w
    for _ in range(40):
        v = np.maximum(w - (A @ v + b) / r, 0)
    return v


fig, panels = plt.subplots(1, 2, figsize=(10, 4), sharex=True, sharey=True, layout="constrained")
distance = {}
for axes, step, title in zip(panels, [plain_step, proximal_step], ["Plain", "Proximal"], strict=True):
    path = [np.zeros(4)]
    for _ in range(300):
        path.append(step(path[-1]))
    path = np.array(path)
    distance[title] = np.linalg.norm(path[-1] - solution)
    axes.plot(path[:, 0], path[:, 2], linewidth=1)
    axes.plot(20, 25, "*", markersize=14)
    axes.set(title=f"{title} steps", xlabel="North buys")
panels[0].set_ylabel("surcharge")
plt.show()
assert (A.T == -A).all() and distance["Plain"] > 10 and distance["Proximal"] < 0.01

# %% [markdown]
# The plain steps circle the solution, as purchases and the surcharge chase each other. The proximal steps spiral into
# it. They converge for any continuous monotone VI that has a solution, and lesson 6 builds on that.
#
# ## Exercises
#
# 1. In the game, a regulator splits the market (10, 10). Which surcharges would make each hospital choose just that?
#    Can they be the same?
# 2. Show that $G(w) = A w + b$ is monotone exactly when $A + A^\top$ is positive semidefinite. For which $a$ is
#    $G(w) = (w_1 + a\,w_2,\ w_2)$ monotone, and for which is it a gradient?
# 3. Both hospitals now have the penalty 20. Find all solutions of the VI. Is $G$ strongly monotone?
