# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 5. From the hospitals' game to a variational inequality
#
# So far one planner has decided everything. In an epidemic each hospital buys for itself, and they compete for
# one market. This lesson follows Li, Zhang, Ding and Lv (2021) from that game to a system of inequalities, and on
# to their method for solving it.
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
# ## Smoothing
#
# We would like to write the optimality conditions with derivatives, but $M^+$ has a kink where the shortage $M$ is
# zero. Replace it with the **softplus** $\mu \log(1 + e^{M/\mu})$, which lies above it by at most $\mu \log 2$.

# %%
shortage = np.linspace(-20, 20, 401)
linear = epistock.Penalty.linear()
fig, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.plot(shortage, linear(shortage), "k", label="exact")
for mu in [8, 2]:
    axes.plot(shortage, linear(shortage, smoothing=mu), label=f"mu = {mu}")
    assert np.isclose((linear(shortage, smoothing=mu) - linear(shortage)).max(), mu * np.log(2))
axes.set(xlabel="shortage M", ylabel="penalised amount")
axes.legend()
plt.show()

# %% [markdown]
# ## The stochastic variational inequality
#
# Write $a \perp b$ for "$a \ge 0$, $b \ge 0$, and one of them is zero". Let $q_{ki}$ be the slope of the smooth
# penalty: what one more kit is worth to hospital $i$ in scenario $k$. It may use $s_{ki}$ kits of its stock.
# Leaving out donations and the limits on storage, the conditions are
#
# | | In words |
# |---|---|
# | $x_i \perp 3 - \sum_k p_k \sigma_{ki}$ | Store until the expected value of stock falls to its price |
# | $y_{ki} \perp 5 + \pi_k - q_{ki}$ | Buy until a kit is worth the price and the surcharge |
# | $s_{ki} \perp \sigma_{ki} - q_{ki}$ | Stock that is used has the value of a kit |
# | $\pi_k \perp 20 - \sum_i y_{ki}$ | There is a surcharge only if the market is empty |
# | $\sigma_{ki} \perp x_i - s_{ki}$ | Stock has value only if it runs out |
#
# Stacked, they are $w \perp G(w)$, a two-stage **stochastic variational inequality** (SVI). Only the first row links
# the scenarios, and $G$ is monotone, so progressive hedging applies. **PHM** is lesson 4 with each scenario's
# minimisation replaced by a small system of this kind, which Newton's method solves.
#
# Below we return to the case of lesson 1, with $\mu = 1$, and check the first row ourselves. In the code
# $\sigma$ is `pi_stock`. Stock is worth nothing except in a hospital's own wave, and 3 in expectation.

# %%
smooth = epistock.problem(case, scenarios="two-hospitals/scenarios.csv", smoothing=1)
svi, iterates = epistock.SVI(smooth), []
result = epistock.solve(
    smooth, solver="phm", gap=1e-9, fair=False, watch=lambda row, step: iterates.append(step.state["iterate"])
)
w = iterates[-1]
stock_value = pd.DataFrame(w.pi_stock[:, :, 0], smooth.scenario_names, case.hospitals)
stock_value.loc["expected"] = [0.5, 0.3, 0.2] @ stock_value
print(f"{svi.size} unknowns, residual {svi.residual(w):.1e}, plan {w.storage.ravel().round(1)}")
assert svi.residual(w) < 1e-3
assert np.allclose(stock_value.loc["expected"], 3, atol=0.01)
stock_value.round(2)

# %% [markdown]
# ## A small residual is not a small gap
#
# At a solution $\min(w, G(w)) = 0$. So it is natural to stop once the **residual**, roughly
# $\|\min(w, G(w))\| / (1 + \|w\|)$, is small, and the published method does. Let us run it on Wuhan's nominal data,
# and compare with the exact optimum.

# %%
nominal = epistock.problem("wuhan", scenarios="nominal")
excess = []


def note_excess(row, step):
    """How far the purchases exceed a day's limit."""
    bought = step.state["iterate"].purchased[0].sum(axis=0)
    excess.append((bought - nominal.instance.purchase_limits).max())


published = epistock.solve(nominal, solver="phm", options={"preset": "paper"}, watch=note_excess, fair=False)
exact = epistock.solve(nominal, solver="highs", fair=False)

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
published.history.plot(x="iteration", y="eta", logy=True, ax=left, legend=False, title="The residual")
right.plot(published.history["iteration"], excess)
right.set(xlabel="iteration", title="Units bought beyond a day's limit")
plt.show()

loss = published.objective - exact.objective
print(f"residual {published.history['eta'].iloc[-1]:.1e}, excess {excess[-1]:.0f}, loss {loss:,.0f} yuan")
assert published.status == "residual_test" and published.history["eta"].iloc[-1] < 1e-3
assert excess[-1] > 100 and round(100 * loss / exact.objective, 1) == 0.2

# %% [markdown]
# The residual is below a thousandth, yet the iterate buys over 100 units that do not exist. Its storage plan, made
# feasible and given the best deliveries, costs 0.2% too much, which is millions of yuan. The residual mixes kits with
# yuan and divides by the size of $w$, so large entries hide errors in the others. It is zero at a solution, but it does
# not say how far away one is. A gap does, and the default preset stops on that.

# %%
tuned = epistock.solve(nominal, solver="phm", fair=False)
assert tuned.status == "optimal" and np.isclose(tuned.objective, exact.objective, rtol=1e-6)
runs = {"published": published, "default": tuned}
pd.DataFrame(
    {name: {"status": r.status, "iterations": len(r.history), "gap": r.gap} for name, r in runs.items()}
)

# %% [markdown]
# ## Exercises
#
# 1. In the game, a regulator splits the market (10, 10). Which surcharges would make each hospital choose just that?
#    Can they be the same?
# 2. Show that smoothing raises the two hospitals' optimum of 380 by at most $40\,\mu \log 2$. Check it for
#    $\mu$ = 4, 1 and 0.25.
# 3. $G$ is monotone if $(G(v) - G(w))^\top (v - w) \ge 0$ for all $v$ and $w$. Test `svi.map` at random points, for the
#    north wave alone. Why must it hold?
