# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Solutions to lesson 8

# %%
import numpy as np

import epistock

case = epistock.load("../two-hospitals")
surge = epistock.Scenarios.of(case, [[[20], [20]], [[80], [70]]], [0.9, 0.1])


def stock(risk):
    return epistock.solve(case, scenarios=surge, risk=risk, fair=False).storage["kits"].sum()


# %% [markdown]
# **1.** The tail is half surge and half calm. Up to 130 a kit takes 0.5 × 20 - 3 = 7 off CVaR and adds 1 to the mean,
# so it pays above a weight of **1/8**. Beyond 130 it saves only 0.5 × 5 = 2.5 in the tail, which is less than its
# price. So 150 is never best.

# %%
assert np.allclose([stock(epistock.CVaR(0.8, weight)) for weight in [0.12, 0.13, 1]], [40, 130, 130])

# %% [markdown]
# **2.** Alone, the VaR is **0** and the CVaR is 4 / 0.05 = **80**. With sharing, each loses 100 with probability 0.0016
# and 50 with probability 0.0768. The VaR rises to **50**, and the CVaR falls to **51.6**. VaR is not convex, and so it
# can punish the spreading of a risk.

# %%
for losses, p, var, cvar in [
    ([0, 100], [0.96, 0.04], 0, 80),
    ([0, 50, 100], [0.9216, 0.0768, 0.0016], 50, 51.6),
]:
    assert losses[np.searchsorted(np.cumsum(p), 0.95)] == var
    assert np.isclose(epistock.CVaR(0.95).weights(np.array(losses), np.array(p)) @ losses, cvar)

# %% [markdown]
# **3.** Let $g_k$ be $\kappa$ where $Z_k$ is above the mean, and 0 elsewhere. The worst distribution is
# $p_k (1 + g_k - \mathbb{E}[g])$. For $\kappa = 1$ the surge gets 0.1 × 1.9 = 0.19. A kit then saves 0.19 × 20 = 3.8 in
# place of a penalty and 0.95 in place of a purchase, so the stock is **130**.


# %%
class Semideviation(epistock.RiskMeasure):
    def weights(self, costs, probability):
        above = costs > probability @ costs
        return probability * (1 + above - probability @ above)


assert np.isclose(stock(Semideviation()), 130)
