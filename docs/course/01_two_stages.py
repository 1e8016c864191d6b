# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 1. Two stages, scenarios and recourse
#
# Some decisions cannot wait until we know what will happen. Others can. A stochastic program keeps the two
# kinds apart, and chooses the first knowing that the second will be made well. In this lesson you solve one
# by hand, write it as a linear program, and meet a real one.
#
# ## Two hospitals
#
# North and South will need one treatment kit for each patient.
#
# - **Today** each hospital may store up to 100 kits, at **3** a kit. Stock cannot be moved later.
# - Then the epidemic comes, in one of three **scenarios**.
# - **Afterwards** they may buy kits at **5**, but the market has only **20** for the two together.
#   Each patient left without a kit costs a penalty of **20**.
#
# | Scenario $k$ | Probability $p_k$ | Patients at North | Patients at South |
# |---|---|---|---|
# | calm | 0.5 | 20 | 20 |
# | north wave | 0.3 | 80 | 30 |
# | south wave | 0.2 | 30 | 70 |
#
# *Before you read on: how many kits would you store at each? Write your guess down.*
#
# ## The second stage first
#
# The stock $x$ is the **first stage**. What we do once the demand $d_k$ is known is the **recourse**, and
# here it is plain: use the stock, buy what is missing while the market lasts, and pay the penalty on the rest.
# With $D = (d_{kN} - x_N)^+ + (d_{kS} - x_S)^+$ kits missing, where $t^+ = \max(t, 0)$, that costs
#
# $$Q_k(x) = 5 \min(D, 20) + 20\,(D - 20)^+ .$$
#
# We want the plan of least expected cost, $f(x) = 3 (x_N + x_S) + \sum_k p_k Q_k(x)$.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import epistock
from epistock import figures

probability = np.array([0.5, 0.3, 0.2])
demand = np.array([[20, 20], [80, 30], [30, 70]])


def expected_cost(north, south):
    total = 3.0 * (north + south)
    for p, d in zip(probability, demand, strict=True):
        missing = np.maximum(d[0] - north, 0) + np.maximum(d[1] - south, 0)
        total = total + p * (5 * np.minimum(missing, 20) + 20 * np.maximum(missing - 20, 0))
    return total


print(expected_cost(40, 40))  # put your guess here

# %% [markdown]
# ## By hand
#
# Suppose that each hospital stores at least 30, so that it can be short only in its own wave.
# Is one more kit worth its price of 3?
#
# | One more kit at | while its stock is | replaces, in its wave | Expected saving | Worth 3? |
# |---|---|---|---|---|
# | North | 30 to 60 | a penalty | 0.3 × 20 = 6 | yes |
# | North | 60 to 80 | a purchase | 0.3 × 5 = 1.5 | no |
# | South | 30 to 50 | a penalty | 0.2 × 20 = 4 | yes |
# | South | 50 to 70 | a purchase | 0.2 × 5 = 1 | no |
#
# So store **60 at North and 50 at South**, and buy 20 in either wave. That costs
# 3 × 110 + 0.3 × 100 + 0.2 × 100 = **380**. No nearby plan is better, and $f$ is convex, so no plan at all is.

# %%
stock = np.arange(101)
surface = expected_cost(*np.meshgrid(stock, stock))
assert surface.min() == expected_cost(60, 50) == 380

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.clabel(left.contour(stock, stock, surface, [400, 425, 460, 520, 600, 800], colors="grey"))
left.plot(*demand.T, "o", label="the scenarios' demands")
left.plot(60, 50, "*", markersize=14, label="the best plan")
left.set(xlabel="stock at North", ylabel="stock at South", title="Expected cost")
left.legend(loc="upper right", framealpha=1)
right.plot(stock, expected_cost(stock, 50))
right.set(xlabel="stock at North", ylabel="expected cost", title="With 50 at South")
plt.show()

# %% [markdown]
# The best plan is not the best for any one scenario, nor for their mean (40, 33). It is a **hedge**.
#
# ## As one linear program
#
# Recourse seldom has a formula. Instead, give each scenario its own purchases $y$ and shortages $u$, and let
# all of them share **one** $x$. That $x$ has no scenario index is the whole point: a plan may not depend on
# what is not yet known. This rule is called **nonanticipativity**. The LP is called the **deterministic equivalent**,
# or the **extensive form**.

# %%
hospitals, scenarios = range(2), range(3)
m = pyo.ConcreteModel()
m.x = pyo.Var(hospitals, bounds=(0, 100))
m.y = pyo.Var(scenarios, hospitals, within=pyo.NonNegativeReals)
m.u = pyo.Var(scenarios, hospitals, within=pyo.NonNegativeReals)
m.cover = pyo.Constraint(
    scenarios, hospitals, rule=lambda m, k, i: m.x[i] + m.y[k, i] + m.u[k, i] >= demand[k, i]
)
m.market = pyo.Constraint(scenarios, rule=lambda m, k: m.y[k, 0] + m.y[k, 1] <= 20)
recourse = sum(probability[k] * (5 * m.y[k, i] + 20 * m.u[k, i]) for k, i in m.y)
m.cost = pyo.Objective(expr=3 * (m.x[0] + m.x[1]) + recourse)
pyo.SolverFactory("highs").solve(m)

assert np.allclose([m.x[0](), m.x[1](), m.cost()], [60, 50, 380])

# %% [markdown]
# ## The general form
#
# Every **two-stage stochastic linear program** can be written as
#
# $$\min_{x \ge 0}\ c^\top x + \mathbb{E}\,[Q(x, \xi)] \quad \text{subject to } A x \ge b,$$
#
# $$Q(x, \xi) = \min_{y \ge 0}\ \{\, q^\top y : W y \ge h - T x \,\}.$$
#
# The random vector $\xi$ holds whichever entries of $q$, $W$, $h$ and $T$ are uncertain, and $y$ now stands for all
# the variables of the second stage. Many books write the constraints as equations, by adding slack variables.
#
# | Symbol | Its name | For the two hospitals |
# |---|---|---|
# | $Q$ | the **recourse function** | $Q_k(x)$, where $\xi$ is the demand of scenario $k$ |
# | $h$ | the right-hand side | the two demands, and minus the market's limit |
# | $T$ | the **technology matrix** | how the stock reduces what is still needed |
# | $W$ | the **recourse matrix** | how purchases and shortages cover the rest |
#
# Here only $h$ is random. When $W$ is the same in every scenario, the problem has **fixed recourse**. With finitely
# many scenarios the deterministic equivalent has the constraints $T x + W y_k \ge h_k$, one block for each $k$.

# %%
c, q = np.array([3, 3]), np.array([5, 5, 20, 20])  # y is two purchases, then two shortages
T = np.array([[1, 0], [0, 1], [0, 0]])
W = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [-1, -1, 0, 0]])
h = np.array([[*d, -20] for d in demand])

matrix = np.hstack([np.tile(T, (3, 1)), np.kron(np.eye(3, dtype=int), W)])
bounds = [(0, 100)] * 2 + [(0, None)] * 12
lp = linprog([*c, *np.kron(probability, q)], A_ub=-matrix, b_ub=-h.ravel(), bounds=bounds)
assert np.allclose([*lp.x[:2], lp.fun], [60, 50, 380])
print(matrix)

# %% [markdown]
# Only the first two columns, those of $x$, join the scenarios' blocks. Lessons 3 and 4 both exploit this shape.
#
# If the second stage has no solution, we set $Q = \infty$. A problem has **relatively complete recourse** if that never
# happens for a plan that meets the first-stage constraints. Ours has it, because any missing kit can be counted as a
# shortage. **Complete recourse** asks for more: a solution for every conceivable right-hand side.
#
# ## With epistock
#
# The folder `two-hospitals` holds the same data as small tables: open them. (`fair=False` skips a
# tie-break between equally cheap deliveries, which is the subject of lesson 7.)

# %%
small = epistock.problem("two-hospitals", scenarios="two-hospitals/scenarios.csv")
result = epistock.solve(small, solver="highs", fair=False)
assert np.allclose(result.storage["kits"], [60, 50]) and np.isclose(result.objective, 380)
result

# %% [markdown]
# A result comes with a **certificate**: the cost of a feasible plan, and a proven lower bound on the cost of
# every plan. Their relative distance is the **gap**. Here is the recourse, scenario by scenario.

# %%
result.deliveries

# %% [markdown]
# ## Wuhan
#
# Li, Zhang, Ding and Lv (2021) model Wuhan early in 2020 in the same way, with 7 hospitals, 7 supplies and
# 14 days. There are also donations, transport costs and equipment that can be used again. The first stage is
# still the stock. We draw 10 scenarios, each hospital-day within 10% of its nominal number of patients.
# Costs are in yuan.

# %%
wuhan = epistock.solve("wuhan", scenarios=10, solver="highs", fair=False)
wuhan

# %%
figures.coverage(wuhan)

# %% [markdown]
# Most of the cost is penalty. The limits on stock and purchases are too tight for any plan to meet the need.
#
# Notice one assumption: all 14 days are revealed at once, so deliveries on day 1 are chosen knowing day 14.
# A model in which we learn day by day is called *multistage*. Lesson 10 measures what the assumption is worth.

# %%
assert wuhan.costs["penalty"] > wuhan.objective / 2

# %% [markdown]
# ## Exercises
#
# 1. By hand, find the expected cost of storing nothing, and of storing for the worst case, (80, 70).
#    Check with `epistock.evaluate(small, {"North": {"kits": 80}, "South": {"kits": 70}}, fair=False)`.
# 2. The market closes. Redo the table of marginal savings, and find the plan and its cost. Check with the case
#    `epistock.load("two-hospitals").replace(purchase_limits=0)`.
# 3. With the market open again, below what penalty does South stop storing 50? Keep North's penalty at 20.
# 4. Do the two hospitals have complete recourse? Is their recourse still relatively complete if shortages are
#    forbidden?
