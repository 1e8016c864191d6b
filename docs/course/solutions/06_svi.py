# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Solutions to lesson 6

# %%
import numpy as np

import epistock

case = epistock.load("../two-hospitals")

# %% [markdown]
# **1.** Each scenario has two penalty terms of weight 20, and each rises by between 0 and $\mu \log 2$. That holds
# for every plan, and so for the minimum.

# %%
for mu in [4, 1, 0.25]:
    smooth = epistock.solve(case, scenarios="../two-hospitals/scenarios.csv", smoothing=mu, fair=False)
    print(f"mu = {mu}: {smooth.objective - 380:.2f} of at most {40 * mu * np.log(2):.2f}")
    assert 0 < smooth.objective - 380 < 40 * mu * np.log(2)

# %% [markdown]
# **2.** $G$ is the gradient of a convex cost, which is monotone, plus a skew-symmetric linear part that pairs each
# constraint with its multiplier and adds nothing to the product. With several scenarios the same holds once each
# scenario's terms are weighted by its probability.

# %%
svi = epistock.SVI(epistock.problem(case, scenarios=epistock.Scenarios.of(case, [[[80], [30]]]), smoothing=1))
for v, w in np.random.default_rng(0).uniform(0, 30, (200, 2, svi.size)):
    assert (svi.map(v) - svi.map(w)) @ (v - w) >= -1e-8
