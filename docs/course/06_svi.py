# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 6. The stochastic variational inequality
#
# Lesson 5 wrote the equilibrium of one scenario as a variational inequality. This lesson adds the stock and the other
# scenarios, as Li, Zhang, Ding and Lv (2021) do, and solves the result by their method. It then asks when such a
# method may stop.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import epistock

case = epistock.load("two-hospitals")

# %% [markdown]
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
# ## The conditions of both stages
#
# Recall that $a \perp b$ means "$a \ge 0$, $b \ge 0$, and one of them is zero". Let $q_{ki}$ be the slope of the smooth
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
# Stack the unknowns on the left into $w$, and the expressions on the right into $G(w)$. The conditions are then the
# complementarity problem $w \perp G(w)$. It is a two-stage **stochastic variational inequality** (SVI): the first row
# holds in expectation, and the others hold in every scenario.
#
# ## Progressive hedging again
#
# Only the first row links the scenarios. So, as in lesson 4, we give each scenario its own copy $w_k$ of all the
# unknowns that concern it, and its own map $G_k$. A price $v_k$ on its copy of the stock takes the place of the
# expectation. In each iteration of the **progressive hedging method** (PHM), every scenario solves
#
# $$w_k \perp G_k(w_k) + v_k + r\,(w_k - \bar w_k),$$
#
# where $\bar w_k$ is its last iterate with the stock replaced by the average stock, and $r$ is the $\rho$ of lesson 4.
# The stocks are then averaged, and the prices move as before. This is the proximal step of lesson 5. Because $G_k$ is
# monotone, each of these small systems has exactly one solution, which Newton's method finds. The iteration converges
# whenever the SVI has a solution (Rockafellar and Sun, 2019).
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
# 1. Show that smoothing raises the two hospitals' optimum of 380 by at most $40\,\mu \log 2$. Check it for
#    $\mu$ = 4, 1 and 0.25.
# 2. Test at random points that `svi.map` is monotone, for the north wave alone. Why must it be?
