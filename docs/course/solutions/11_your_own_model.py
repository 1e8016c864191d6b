# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Solutions to lesson 11

# %%
import numpy as np
import pyomo.environ as pyo

import epistock


def ring_model(demand, probability, fare=2):
    count = len(demand)
    hospitals = range(count)
    m = pyo.ConcreteModel()
    m.stock = pyo.Var(hospitals, bounds=(0, 100))
    m.bought = pyo.Var(hospitals, within=pyo.NonNegativeReals)
    m.sent = pyo.Var(hospitals, within=pyo.NonNegativeReals)
    m.short = pyo.Var(hospitals, within=pyo.NonNegativeReals)

    @m.Constraint(hospitals)
    def cover(m, i):
        return m.stock[i] + m.bought[i] + m.sent[(i - 1) % count] - m.sent[i] + m.short[i] >= demand[i]

    m.market = pyo.Constraint(expr=sum(m.bought.values()) <= 10 * count)
    m.cost = pyo.Objective(
        expr=sum(3 * m.stock[i] + 5 * m.bought[i] + fare * m.sent[i] + 20 * m.short[i] for i in hospitals)
    )
    m.first_stage = [m.stock]
    m._mpisppy_probability = probability
    return m


# %% [markdown]
# **1.** Start from (60, 50). Storing one kit fewer at South saves 3, and one must then be sent in the south wave, at an
# expected 0.2 times the fare. That pays below a fare of 15. At North it pays only below 10. So the van is useless
# from **15** on.

# %%
SCENARIOS = {"calm": ([20, 20], 0.5), "north wave": ([80, 30], 0.3), "south wave": ([30, 70], 0.2)}


def optimum(fare):
    return epistock.solve(
        lambda name: ring_model(*SCENARIOS[name], fare), scenarios=list(SCENARIOS)
    ).objective


assert optimum(14.9) < 379.9 and np.isclose(optimum(15), 380)

# %% [markdown]
# **2.** A pair of kits costs 6. It saves 6 + 4 below 50, 6 + 1 from 50 to 60, and 1.5 + 1 beyond. So both store **60**,
# at 360 + 30 + 10 = **400**. Equal treatment costs 20.


# %%
def same_stock(m):
    m.same = pyo.Constraint(expr=m.storage["North", "kits"] == m.storage["South", "kits"])


equal = epistock.solve(
    "../two-hospitals", scenarios="../two-hospitals/scenarios.csv", customize=same_stock, fair=False
)
assert np.allclose(equal.storage, 60) and np.isclose(equal.objective, 400)

# %% [markdown]
# **3.** It comes **within 1%**. The hospitals are alike in distribution, so the true problem has an optimum with equal
# stocks, and part of the sample optimum's lead is the overfitting of lesson 2. Still, only a lower bound can tell
# us so.


# %%
def city(name):
    rng = np.random.default_rng(int(name.removeprefix("scen")))
    return ring_model(40 * rng.lognormal(0, 0.3) * rng.lognormal(0, 0.3, 8), "uniform")


def best_level(problem, run):
    def cost(level):
        return epistock.evaluate(problem, {f"stock[{i}]": level for i in range(8)}).objective

    yield epistock.Step(epistock.Candidate(np.full(8, float(min(range(30, 61, 5), key=cost)))))


ring = epistock.problem(city, scenarios=100)
backend = epistock.Backend("level", best_level, handles=frozenset({epistock.Feature.GENERAL}))
above = epistock.solve(ring, solver=backend).objective / epistock.solve(ring).objective - 1
print(f"{above:.2%} above the optimum")
assert 0 < above < 0.01

# %% [markdown]
# **4.** The ranking depends on the machine, so there is no one answer. A good report gives the gap asked for, the
# hardware, repeated times and every run that hit its limit. It should compare how each time grows with the
# scenarios, and explain that by the number of iterations and the work in each.
