# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 8. Risk
#
# Minimising the expected cost suits a decision that is repeated many times. A region meets a great epidemic perhaps
# once, and may prefer to pay more on average so as to avoid a disaster. This lesson puts that preference into the
# objective.
#
# ## A rare surge
#
# Keep the prices of lesson 1: a kit costs 3 today and 5 later, the market has 20, and the penalty is 20. But now demand
# is a calm (20, 20) with probability 0.9, and a surge of (80, 70) with probability 0.1. As long as each hospital stores
# between its two demands, only the total stock matters.
#
# | Total stock | Cost if calm | Cost in the surge | Expected cost |
# |---|---|---|---|
# | 40, enough for the calm | 120 | 2020 | 310 |
# | 130, which with the market covers the surge | 390 | 490 | 400 |
# | 150, enough for the surge | 450 | 450 | 450 |
#
# A kit beyond 40 costs 3 and saves only 0.1 × 20 = 2. So the **risk-neutral** planner stores 40, and leaves 90 patients
# without a kit in the surge.
#
# ## Value at risk, and CVaR
#
# A **risk measure** turns a random cost $Z$ into one number. The **value at risk** VaR$_\alpha$ is the
# $\alpha$-quantile of $Z$: the least cost that is not exceeded with probability $\alpha$. The **conditional value at
# risk** CVaR$_\alpha$ is the mean of $Z$ over the worst $1 - \alpha$ of the outcomes.
#
# For the stock of 40, VaR$_{0.8}$ is 120, however terrible the surge may be. The worst fifth of the outcomes is half
# surge and half calm, so CVaR$_{0.8}$ is (2020 + 120) / 2 = 1070. CVaR$_{0.9}$ is the surge's own 2020.
#
# Rockafellar and Uryasev (2000) showed that CVaR can be found without sorting the outcomes:
#
# $$\mathrm{CVaR}_\alpha[Z] = \min_\eta\ \eta + \frac{1}{1 - \alpha}\, \mathbb{E}\,[(Z - \eta)^+],$$
#
# and the minimum is reached where $\eta$ is the VaR.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from region import one_supply

import epistock

probability, demand = np.array([0.9, 0.1]), np.array([40, 150])


def costs(stock):
    missing = np.maximum(demand - stock, 0)
    return 3 * stock + 5 * np.minimum(missing, 20) + 20 * np.maximum(missing - 20, 0)


def cvar(z, alpha):
    """The function of eta is convex and has its kinks at the outcomes, so one of them is a minimum."""
    return min(eta + probability @ np.maximum(z - eta, 0) / (1 - alpha) for eta in z)


assert np.allclose([costs(40), costs(130), costs(150)], [[120, 2020], [390, 490], [450, 450]])
assert np.allclose([cvar(costs(40), 0.8), cvar(costs(40), 0.9)], [1070, 2020])

# %% [markdown]
# ## The cautious plan
#
# CVaR alone ignores all the good outcomes, so it is usual to minimise a blend with a weight $\lambda$:
#
# $$(1 - \lambda)\, \mathbb{E}\,[Z] + \lambda\, \mathrm{CVaR}_{0.9}[Z].$$
#
# **By hand.** From 40 to 130, one more kit adds 3 - 2 = 1 to the expected cost, and takes 20 - 3 = 17 off the surge.
# It pays if $17 \lambda > 1 - \lambda$, that is, if $\lambda > 1/18$. From 130 to 150 it adds 2.5 and takes off 2,
# which pays if $\lambda > 5/9$.

# %%
stocks = np.arange(40, 161)
fig, axes = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for weight, best in [(0, 40), (0.25, 130), (0.75, 150)]:
    blend = np.array([(1 - weight) * probability @ z + weight * cvar(z, 0.9) for z in map(costs, stocks)])
    assert stocks[blend.argmin()] == best
    axes.plot(stocks, blend, marker="*", markersize=14, markevery=[blend.argmin()], label=f"weight {weight}")
axes.set(xlabel="total stock", ylabel="blended cost", ylim=(250, 800))
axes.legend()
plt.show()

# %% [markdown]
# ## It is still a linear program
#
# Make $\eta$ a first-stage variable, and give each scenario a variable for its excess $(Z_k - \eta)^+$. With
# $\lambda = 0.25$ we expect a stock of 130, and the value 0.75 × 400 + 0.25 × 490 = 422.5.

# %%
m = pyo.ConcreteModel()
m.stock, m.eta = pyo.Var(within=pyo.NonNegativeReals), pyo.Var()
m.bought = pyo.Var([0, 1], bounds=(0, 20))
m.short = pyo.Var([0, 1], within=pyo.NonNegativeReals)
m.excess = pyo.Var([0, 1], within=pyo.NonNegativeReals)
total = [3 * m.stock + 5 * m.bought[k] + 20 * m.short[k] for k in [0, 1]]
m.cover = pyo.Constraint([0, 1], rule=lambda m, k: m.stock + m.bought[k] + m.short[k] >= demand[k])
m.beyond = pyo.Constraint([0, 1], rule=lambda m, k: m.excess[k] >= total[k] - m.eta)
mean = sum(probability[k] * total[k] for k in [0, 1])
tail = m.eta + sum(probability[k] * m.excess[k] for k in [0, 1]) / (1 - 0.9)
m.cost = pyo.Objective(expr=0.75 * mean + 0.25 * tail)
pyo.SolverFactory("highs").solve(m)
assert np.allclose([m.stock(), m.cost()], [130, 422.5])

# %% [markdown]
# ## With epistock
#
# The argument `risk="cvar:ALPHA:WEIGHT"` does the same for any two-stage problem.

# %%
case = epistock.load("two-hospitals")
surge = epistock.Scenarios.of(case, [[[20], [20]], [[80], [70]]], probability)
result = epistock.solve(case, scenarios=surge, risk="cvar:0.9:0.25", fair=False)
assert np.allclose([result.objective, result.expected_cost, result.cvar], [422.5, 400, 490])
result

# %% [markdown]
# ## Caution as a change of probabilities
#
# The blend is just an expectation in which the surge has the probability 0.75 × 0.1 + 0.25 = 0.325. That is no
# accident. A risk measure is **coherent** if it is convex, never prefers a cost that is higher in every scenario,
# rises by $a$ when a sure cost $a$ is added, and scales with the costs (Artzner, Delbaen, Eber and Heath, 1999).
# CVaR is coherent, and VaR is not. Every coherent measure is the expectation under the worst of some set
# $\mathcal{P}$ of distributions:
#
# $$\mathcal{R}[Z] = \max_{p' \in \mathcal{P}} \sum_k p'_k Z_k .$$
#
# So Benders' method still works: it averages the scenarios' cuts with the worst $p'$ in place of $p$. To give epistock
# a measure of your own, say which $p'$ is the worst for given costs. This planner fears that a share of the probability
# has been put on the wrong scenarios.


# %%
class Doubt(epistock.RiskMeasure):
    def __init__(self, share):
        self.share = share

    def weights(self, costs, probability):
        worst = (1 - self.share) * probability
        worst[costs.argmax()] += self.share
        return worst


doubtful = epistock.solve(case, scenarios=surge, risk=Doubt(0.25), solver="benders", fair=False)
assert np.isclose(doubtful.objective, 422.5)  # with these two scenarios it is the blend above

# %% [markdown]
# ## The price of caution in a region
#
# We return to the ventilators of lesson 2, with 40 epidemics as scenarios. Each weight gives one point of the
# **efficient frontier**: no other plan has both a lower expected cost and a lower CVaR.

# %%
region = epistock.problem(one_supply("ventilators").replace(warehouses=()), scenarios=40)
rows = {}
for weight in [0, 0.1, 0.3, 0.9]:
    plan = epistock.solve(region, risk=epistock.CVaR(0.9, weight), solver="benders", fair=False)
    rows[weight] = {
        "ventilators": plan.storage["ventilators"].sum(),
        "expected cost": plan.expected_cost / 1e6,
        "CVaR": plan.cvar / 1e6,
    }
frontier = pd.DataFrame(rows).T.rename_axis("weight")

fig, axes = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
axes.plot(frontier["expected cost"], frontier["CVaR"], "o-")
for weight, point in frontier[["expected cost", "CVaR"]].iterrows():
    axes.annotate(weight, point, xytext=(6, 4), textcoords="offset points")
axes.set(xlabel="expected cost, million EUR", ylabel="mean of the worst tenth, million EUR")
axes.set_title("The frontier, by the weight of CVaR")
axes.margins(0.1)
plt.show()
steps = frontier[["expected cost", "CVaR"]].diff()
assert np.allclose(steps.loc[0.1], [0.4, -10], rtol=0.15) and np.allclose(steps.loc[0.9], [1, -1], rtol=0.2)
frontier.round(1)

# %% [markdown]
# The first step is cheap. A weight of 0.1 adds 0.4 million to the expected cost, and takes about 10 million off the
# worst tenth. The last step adds a million, and takes off about as much. The model shows these prices, but it cannot
# say which of them a society should pay. `epistock.sweep(region, "risk_weight")` makes such a study in one call.
#
# The worst tenth of 40 scenarios is only four of them. The sampling error of lesson 2 is therefore much larger for
# CVaR than for the mean, and a cautious plan needs more scenarios.
#
# ## Exercises
#
# 1. With $\alpha = 0.8$ in place of 0.9, above which weight does the planner store 130? Is 150 ever best?
# 2. Two regions each lose 100 with probability 0.04, independently. Find VaR$_{0.95}$ and CVaR$_{0.95}$ for one region
#    alone, and for each if they share their losses equally. Which measure says that sharing is harmful?
# 3. The **mean upper semideviation** is $\mathbb{E}[Z] + \kappa\, \mathbb{E}[(Z - \mathbb{E}[Z])^+]$, with
#    $0 \le \kappa \le 1$. Write it as a `RiskMeasure`. What is stored for $\kappa = 1$?
