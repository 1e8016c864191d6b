# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Solutions to lesson 5

# %%
import numpy as np

# %% [markdown]
# **1.** North stops part of the way to its need only if it is indifferent: $5 + \pi_N = 30$, so $\pi_N = 25$. South
# covers all its need only if $5 + \pi_S \le 20$, so $\pi_S \le 15$. They cannot be the same. This equilibrium is not
# variational, and North would gladly pay South for its kits.


# %%
def wants_ten(penalty, need, surcharge):
    bought = np.arange(21)
    cost = (5 + surcharge) * bought + penalty * np.maximum(need - bought, 0)
    return cost[10] == cost.min()


assert [s for s in range(40) if wants_ten(30, 60, s)] == [25]
assert [s for s in range(40) if wants_ten(20, 10, s)] == list(range(16))

# %% [markdown]
# **2.** With $z = v - w$ the product is $z^\top A z = \tfrac12 z^\top (A + A^\top) z$, which is never negative exactly
# when $A + A^\top$ is positive semidefinite. In the example its eigenvalues are $2 \pm a$, so $G$ is monotone for
# $|a| \le 2$. It is a gradient only for $a = 0$, where $A$ is symmetric.

# %%
for a, is_monotone in [(-2.1, False), (-1.9, True), (1.9, True), (2.1, False)]:
    A = np.array([[1, a], [0, 1]])
    assert (np.linalg.eigvalsh(A + A.T).min() >= 0) == is_monotone

# %% [markdown]
# **3.** Now $G = (-15, -15)$, so the VI only asks that the market is emptied. Its solutions are the whole segment from
# (20, 0) to (10, 10), which is a convex set. A constant map is monotone but not strongly so, and so there is no
# promise of a single solution. Lesson 7 chooses among such ties.

# %%
corners = np.array([[0, 0], [20, 0], [10, 10], [0, 10]])
solutions = [(n, s) for n in range(21) for s in range(11) if n + s <= 20]
solutions = [y for y in solutions if ((corners - y) @ [-15, -15]).min() >= 0]
assert solutions == [(n, 20 - n) for n in range(10, 21)]
