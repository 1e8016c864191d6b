# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 7. Penalties and fairness
#
# Prices can be looked up. The cost of a patient going without is a judgement, and the optimiser follows it to the
# letter. This lesson shows how the *shape* of the penalty decides who goes short.
#
# ## Who gets the kits?
#
# The north wave has come, with 80 patients at North and 30 at South. Nothing was stored, and the market has 66 kits.
# The shortages must add up to $M_N + M_S = 44$. Each hospital's penalty is $20\,R(M)$, so an optimum moves kits until
# the slopes $R'$ are equal.
#
# | Penalty $R$ | Equal slopes mean | Shortages | As shares of the demand $d$ |
# |---|---|---|---|
# | $M$ | nothing: every split ties | from (44, 0) to (14, 30) | South may get all it needs, or nothing |
# | $M^2$ | equal amounts | (22, 22) | 27.5% and 73% |
# | $M^2 / d$ | equal shares | (32, 12) | 40% each |

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import epistock
from epistock import figures

scarce = epistock.load("two-hospitals").replace(storage_limit=0, purchase_limits=66)
wave = epistock.Scenarios.of(scarce, [[[80], [30]]])


def by_share(shortage, demand):
    return shortage**2 / demand


penalties = {
    "linear": epistock.Penalty.linear(),
    "quadratic": epistock.Penalty.quadratic(),
    "by share": epistock.Penalty.from_function(by_share),
}
south = np.linspace(0, 30, 121)
fig, axes = plt.subplots(figsize=(6.5, 3.5), layout="constrained")
for name, penalty in penalties.items():
    total = penalty(44 - south, 80) + penalty(south, 30)
    axes.plot(south, total / total.min(), label=name)
axes.set(xlabel="shortage at South, out of 44", ylabel="total penalty / its minimum", ylim=(0.95, 1.5))
axes.legend()
plt.show()


# %%
def shortages(penalty, **settings):
    result = epistock.solve(scarce, scenarios=wave, penalty=penalty, gap=1e-9, **settings)
    return result.deliveries.set_index("hospital")["shortage"]


table = pd.DataFrame(
    {name: shortages(penalty, solver="highs", fair=False) for name, penalty in penalties.items()}
)
assert np.allclose(table[["quadratic", "by share"]].T, [[22, 22], [32, 12]], atol=0.02)
assert np.isclose(table["linear"], 0).any() or np.isclose(table["linear"], 30).any()
table.round(1)

# %% [markdown]
# A quadratic penalty sounds fair, but equal amounts fall hardest on the small hospital. And under the linear penalty
# the simplex method returns a vertex, which is one of the two most lopsided splits. Nobody chose that.
#
# ## Fairness for free
#
# When optima tie, we can choose among them. By default (`fair=True`) epistock takes, of the cheapest deliveries for its
# plan, those with the least $\sum M^2 / d$.

# %%
assert np.allclose(shortages("linear", fair=True), [32, 12], atol=0.02)

# %% [markdown]
# In Wuhan the ties are many. Here are two solutions for the nominal data, **at the same cost**.

# %%
vertex = epistock.solve("wuhan", scenarios="nominal", solver="highs", fair=False)
even = epistock.solve("wuhan", scenarios="nominal", solver="highs", fair=True)
assert np.isclose(vertex.objective, even.objective, rtol=1e-6)

fig, panels = plt.subplots(1, 2, figsize=(11, 3.3), sharey=True, layout="constrained")
worst = []
for axes, result, title in zip(panels, [vertex, even], ["A simplex vertex", "The fair optimum"], strict=True):
    drugs = result.deliveries.query("supply == 'drugs'").eval("share = shortage / demand")
    shares = drugs.pivot_table("share", "hospital", "day", sort=False)
    image = axes.imshow(shares, vmin=0, vmax=1, cmap="Reds", aspect="auto", extent=(0.5, 14.5, 6.5, -0.5))
    axes.set(title=title, xlabel="day", yticks=range(7), yticklabels=shares.index)
    worst.append(shares.max(axis=None))
fig.colorbar(image, label="share of drugs lacking")
plt.show()
assert worst[0] > 0.5 and worst[1] < 0.2

# %% [markdown]
# At the vertex some hospital lacks most of its drugs on some day. In the fair optimum none ever lacks as much as a
# fifth.
#
# ## When there are no ties
#
# In `wuhan-case3` each hospital has its own penalty coefficients, so the tie-break has little to choose from. To spread
# the shortage we must change the penalty. `piecewise:1,2,4:0.1,0.3` has slope 1 until 10% of the day's demand is
# lacking, 2 until 30%, and 4 beyond, and keeps the problem an LP.
#
# Objectives under different penalties are in different units: never compare them. Compare what happens to people and
# to money. `worst_day_share` is the largest share of a day's need that any hospital lacks, in expectation.

# %%
study = epistock.sweep(
    "wuhan-case3", "penalty", ["linear", "piecewise:1,2,4:0.1,0.3", "quadratic"], scenarios=3
)
summary = study.summary[["spent", "unmet_share", "worst_day_share"]]
assert np.allclose(summary["worst_day_share"], [1, 0.3, 0.47], atol=0.01)
assert np.allclose(summary[["spent", "unmet_share"]], summary[["spent", "unmet_share"]].iloc[0], rtol=0.01)
summary

# %%
figures.sweep(study)

# %% [markdown]
# The money spent and the overall shortage differ by less than 1%. What changes is who bears it: the worst day goes from
# 100% lacking under the linear penalty to 30% under the piecewise one. The quadratic penalty evens out amounts rather
# than shares, and leaves 47%.
#
# ## Exercises
#
# 1. Return to the 66 kits and the linear penalty, but make North's coefficient 21 in place of 20. Who goes short?
#    Does `fair=True` help?
# 2. Keep those coefficients and use $M^2 / d$. Find the shortages by hand, and check them.
# 3. A colleague proposes $R = \sqrt{M}$, since "the first missing kit is the worst". Which split would it choose, with
#    equal coefficients? What does epistock say to it, and why?
