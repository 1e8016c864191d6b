# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 11. Your own model, and a benchmark of it
#
# Nothing in lessons 1 to 4 was peculiar to hospitals. Write **one scenario** as a Pyomo model, say which variables
# come first, and the same solvers and studies apply. In this lesson you do that, and then compare methods on it.
#
# ## A van between the hospitals
#
# We change the story of lesson 1: after demand is known, a kit can be sent to the next hospital for **2**.
# Stock can now be pooled, so we should need less.
#
# **By hand.** The total demands are 40, 110 and 100, with probabilities 0.5, 0.3 and 0.2, and the market has 20. Up to
# a total stock of 90, a kit prevents a penalty in the north wave, and is worth its price of 3. Beyond 90 it saves
# at most a purchase in each wave, 0.5 × 5 = 2.5. So store 90, placed to suit the likelier wave: **(60, 30)**. The
# north wave buys 20. The south wave buys 10 and moves 30. The cost is 270 + 0.3 × 100 + 0.2 × (50 + 60) = **322**.
#
# We write the model for any number of hospitals on a ring road.

# %%
import tempfile

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import epistock


def ring_model(demand, probability):
    count = len(demand)
    hospitals = range(count)
    m = pyo.ConcreteModel()
    m.stock = pyo.Var(hospitals, bounds=(0, 100))
    m.bought = pyo.Var(hospitals, within=pyo.NonNegativeReals)
    m.sent = pyo.Var(hospitals, within=pyo.NonNegativeReals)  # to the next hospital
    m.short = pyo.Var(hospitals, within=pyo.NonNegativeReals)

    @m.Constraint(hospitals)
    def cover(m, i):
        return m.stock[i] + m.bought[i] + m.sent[(i - 1) % count] - m.sent[i] + m.short[i] >= demand[i]

    m.market = pyo.Constraint(expr=sum(m.bought.values()) <= 10 * count)
    m.cost = pyo.Objective(
        expr=sum(3 * m.stock[i] + 5 * m.bought[i] + 2 * m.sent[i] + 20 * m.short[i] for i in hospitals)
    )
    m.first_stage = [m.stock]  # these two lines make it a scenario of a stochastic program
    m._mpisppy_probability = probability
    return m


SCENARIOS = {"calm": ([20, 20], 0.5), "north wave": ([80, 30], 0.3), "south wave": ([30, 70], 0.2)}


def van(name):
    return ring_model(*SCENARIOS[name])


result = epistock.solve(van, scenarios=list(SCENARIOS))
assert np.allclose(result.first_stage, [60, 30]) and np.isclose(result.objective, 322)
result

# %% [markdown]
# Always test a new model on a case that you can solve by hand. A certificate proves that the model was solved, and not
# that it is the model you meant.
#
# ## A larger instance
#
# Now take eight hospitals. Each scenario has a severity for the whole city, and local noise. It is seeded by its own
# name, so that every solver, in whatever process, sees the same data.


# %%
def city_demand(number):
    rng = np.random.default_rng(number)
    return 40 * rng.lognormal(0, 0.3) * rng.lognormal(0, 0.3, 8)


def city(name):
    return ring_model(city_demand(int(name.removeprefix("scen"))), "uniform")


best = epistock.solve(city, scenarios=100)
demands = np.array([city_demand(number) for number in range(100)])
fig, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
axes.boxplot(demands)
axes.plot(range(1, 9), best.first_stage, "*", markersize=12, label="the best stock")
axes.set(xlabel="hospital", ylabel="demand in 100 scenarios")
axes.legend()
plt.show()

# %% [markdown]
# ## Your own method
#
# A backend is a generator of steps. Each proposes a plan, and may add a lower bound that it has proved. epistock prices
# the plan itself, so a method cannot flatter its own result. Ours is a rule of thumb: store the typical demand of 40.
# `handles` declares that it takes models other than the medical one.


# %%
def store_forty(problem, run):
    yield epistock.Step(epistock.Candidate(np.full(len(problem.plan_names), 40.0)))


rule_of_thumb = epistock.Backend("forty", store_forty, handles=frozenset({epistock.Feature.GENERAL}))

# %% [markdown]
# ## The benchmark
#
# A comparison means something only if every method gets **the same scenarios, the same target and the same machine**,
# and if one referee prices all the plans. `epistock.bench` sees to that, and gives each run a fresh process. We
# make one run each to keep the lesson short. Repeat them, on an idle machine, before you quote a time.

# %%
suite = {
    "problems": [{"label": "ring", "case": city, "scenarios": 100}],
    "solvers": ["highs", "benders", rule_of_thumb],
    "repeats": 1,
}
with tempfile.TemporaryDirectory() as folder:  # name a folder of your own to keep the tables and plots
    summary = epistock.bench(suite, folder).summary.set_index("solver")

assert list(summary["verdict"] == "optimal") == [True, True, False] and summary.loc["forty", "above_best"] > 0
summary[["verdict", "seconds", "above_best"]]

# %%
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 2.5), sharey=True, layout="constrained")
left.barh(summary.index, summary["seconds"])
left.set_xlabel("seconds")
right.barh(summary.index, 100 * summary["above_best"])
right.set_xlabel("cost above the best plan, %")
plt.show()

# %% [markdown]
# Read the two panels together. The rule of thumb proves no bound, so it can never be called optimal, and its time
# cannot be set against the others'. Nor does one size tell you much: decomposition has overheads, which it can
# repay only when the scenarios are many.
#
# ## Exercises
#
# 1. Lesson 1 cost 380 and the van brings that to 322. At what price for sending a kit does the van become useless?
# 2. You need not start afresh to add a constraint. With `customize=`, a function that changes each Pyomo scenario
#    model, require the two hospitals of lesson 1 to store the same amount (`m.storage["North", "kits"]`). What does
#    that cost?
# 3. Improve the rule of thumb: write a backend that tries equal stocks of 30, 35, ..., 60, prices each with
#    `epistock.evaluate`, and proposes the best. How close to the optimum does it come?
# 4. **A project.** Add `"ph"` and the sizes `[100, 1000, 10000]` to the suite, with a `time_limit`. Predict the ranking
#    at each size before you run it, and explain where you were wrong.
