# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 2. What uncertainty costs
#
# A stochastic program is more trouble than a single forecast. This lesson asks three questions: is it worth
# the trouble, what would a perfect forecast be worth, and how many scenarios are enough?
#
# ## Three planners
#
# Recall the two hospitals: kits cost 3 today and 5 later, the market has 20, and the penalty is 20. Demand is
# (20, 20), (80, 30) or (30, 70), with probabilities 0.5, 0.3 and 0.2.
#
# - **The hedger** solves the *recourse problem* of lesson 1, and pays **RP = 380**.
# - **The clairvoyant** can *wait and see*, and stores exactly what will be needed:
#   **WS** = 3 × (0.5 × 40 + 0.3 × 110 + 0.2 × 100) = **219**.
# - **The averager** plans for the *expected value* of demand, stores (40, 33), and expects to pay **EV = 219**.
#   But the mean never happens. In the north wave 40 kits are missing, which costs 500, and in the south wave 37,
#   which costs 440. The *expected result of the EV plan* is **EEV** = 219 + 0.3 × 500 + 0.2 × 440 = **457**.
#
# Always WS ≤ RP ≤ EEV: the clairvoyant could copy the hedger, and the hedger could copy the averager.
# The two differences have names.
#
# | | | Answers |
# |---|---|---|
# | **VSS**, the value of the stochastic solution | EEV - RP = 77 | What do we gain by modelling uncertainty? |
# | **EVPI**, the expected value of perfect information | RP - WS = 161 | What is the most to pay for a forecast? |
#
# `epistock.value` computes them all. Its `frozen` rows fix the averager's deliveries as well as the stock, and we will
# not need them. The first call on a new installation compiles a solver, which can take half a minute.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from region import one_supply

import epistock

small = epistock.problem("two-hospitals", scenarios="two-hospitals/scenarios.csv")
value = epistock.value(small, solver="highs")
assert np.allclose([value.ws, value.ev, value.rp, value.eev], [219, 219, 380, 457])
assert np.allclose([value.vss, value.evpi], [77, 161])
value

# %% [markdown]
# An expectation hides who wins when. The averager looks wise half of the time, which is why one cannot judge
# a plan by how it turned out.


# %%
def cost_by_scenario(plan, demand):
    missing = np.maximum(demand - plan, 0).sum(axis=1)
    return 3 * np.sum(plan, axis=-1) + 5 * np.minimum(missing, 20) + 20 * np.maximum(missing - 20, 0)


probability = np.array([0.5, 0.3, 0.2])
demand = np.array([[20, 20], [80, 30], [30, 70]])
plans = {"clairvoyant": demand, "hedger": [60, 50], "averager": [40, 33]}
costs = pd.DataFrame({who: cost_by_scenario(plan, demand) for who, plan in plans.items()})
costs.index = ["calm", "north wave", "south wave"]
costs.loc["expected"] = probability @ costs
assert np.allclose(costs.loc["expected"], [219, 380, 457])
costs.plot.bar(rot=0, ylabel="cost", figsize=(7, 3.5))
plt.show()

# %% [markdown]
# ## Sampling error
#
# Real distributions have too many outcomes to list, so we draw $N$ and treat them as equally likely: the
# **sample average approximation**. Here we know the truth, so we can see what that does. For each sample we
# note what its best plan *promises* (its cost in the sample) and what it *delivers* (its true expected cost).
# All the kinks of this problem lie on multiples of 10, so a search of that grid solves it.

# %%
grid = [(north, south) for north in range(0, 101, 10) for south in range(0, 101, 10)]
table = np.array([cost_by_scenario(plan, demand) for plan in grid])  # plan x scenario
rng = np.random.default_rng(0)

rows = {}
for size in [1, 2, 5, 10, 20, 50, 100, 200, 500]:
    in_sample = table @ (rng.multinomial(size, probability, 5000) / size).T  # plan x sample
    chosen = in_sample.argmin(axis=0)
    rows[size] = {"promised": in_sample.min(axis=0).mean(), "delivered": (table[chosen] @ probability).mean()}
means = pd.DataFrame(rows).T

axes = means.plot(logx=True, marker="o", xlabel="scenarios drawn", ylabel="mean of 5000 samples")
axes.axhline(380, color="grey", linestyle=":")
plt.show()
assert (means["promised"] < 380.5).all() and (means["delivered"] >= 380).all()

# %% [markdown]
# On average a sample promises a cost below the true optimum of 380, because the plan is fitted to it, and delivers
# one above. So the two enclose the truth, and close in as $N$ grows. That gives a test that needs no
# knowledge of the truth (Mak, Morton and Wood, 1999): draw fresh samples, and in each compare our plan with that
# sample's own optimum.
#
# A *solver's* gap says that the sample was solved. This *statistical* gap says whether the sample was enough.
# `wuhan-ample` is Wuhan with far more room to store.

# %%
epistock.sampling_error("wuhan-ample", scenarios=3, replications=4, solver="highs")

# %% [markdown]
# ## Is Wuhan worth a stochastic program?

# %%
shares = {}
for name in ["wuhan", "wuhan-ample"]:
    study = epistock.value(name, scenarios=5, solver="highs")
    shares[name] = {"VSS, % of RP": 100 * study.vss / study.rp, "EVPI, % of RP": 100 * study.evpi / study.rp}
shares = pd.DataFrame(shares)
assert (shares["wuhan"] < 0.05).all() and (shares["wuhan-ample"] > shares["wuhan"]).all()
assert (shares < 1).all(axis=None)
shares

# %% [markdown]
# Hardly: both values are below 0.05% of the cost. Supplies are so scarce that the stores are filled whatever
# happens, so knowing the future would scarcely change the plan. With ample room the values are larger, but still
# below 1%. Uncertainty matters only if it would change a decision.
#
# ## A case in which it does
#
# `region` is a made-up region of 20 hospitals over 60 days. Its scenarios are whole epidemics, which may be much larger
# or smaller than expected. We take only its ventilators, and leave its warehouses for lesson 9. A ventilator that is
# ordered during the epidemic takes 14 days to arrive, so a plan for the mean is hard to correct.

# %%
ventilators = one_supply("ventilators").replace(warehouses=())
study = epistock.value(ventilators, scenarios=10, solver="highs")
print(f"The VSS is {study.vss / study.rp:.0%} of RP, and the EVPI is {study.evpi / study.rp:.0%}.")
assert np.allclose([study.vss / study.rp, study.evpi / study.rp], [0.21, 0.39], atol=0.005)

# %% [markdown]
# Here the averager pays 21% more than the hedger, and a perfect forecast would save 39% of the hedger's cost.
#
# ## Exercises
#
# 1. A forecaster can say for certain whether there will be a wave, but not where. What is that worth?
# 2. Here EV = WS. Show that EV ≤ WS whenever only right-hand sides are random. Then make the inequality strict
#    by limiting each hospital's capacity to 50.
# 3. Our Wuhan scenarios draw every hospital-day independently, so the errors cancel. Build five scenarios for
#    `wuhan-ample` that scale *all* patients by 0.9, 0.95, 1, 1.05 and 1.1, with `epistock.Scenarios.of(case,
#    patients)`. What happens to the EVPI?
