# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Solutions to lesson 2

# %%
import numpy as np

import epistock

case = epistock.load("../two-hospitals")

# %% [markdown]
# **1.** Told "calm", store (20, 20) for 120. Told "wave", the probabilities become 0.6 and 0.4. A kit that
# replaces a purchase then saves 3 at North (a tie) and 2 at South, so (60, 50) is still optimal, at 430.
# The expected cost is 275, and the forecast is worth 380 - 275 = **105** of the EVPI of 161.

# %%
waves = epistock.Scenarios.of(case, [[[80], [30]], [[30], [70]]], probability=[0.6, 0.4])
warned = epistock.solve(case, scenarios=waves, solver="highs", fair=False)
assert np.isclose(380 - (0.5 * 120 + 0.5 * warned.objective), 105)

# %% [markdown]
# **2.** The optimum $v(d)$ of an LP is convex in its right-hand side, so by Jensen's inequality
# EV $= v(E\,d) \le E\,v(d) =$ WS. In the lesson $v$ is linear. With a capacity of 50 the clairvoyant pays
# 240 + 100 + 200 = 540 in the north wave and 240 + 100 = 340 in the south wave, so **WS = 290**, while EV stays 219.

# %%
tight = epistock.value(
    case.replace(capacities=50), scenarios="../two-hospitals/scenarios.csv", solver="highs"
)
assert np.allclose([tight.ev, tight.ws], [219, 290])

# %% [markdown]
# **3.** Stock serves a hospital's total over 14 days. Independent errors largely cancel in that total, and a
# common factor does not. The EVPI grows more than tenfold, although the range of each number is the same.

# %%
ample = epistock.load("wuhan-ample")
together = epistock.Scenarios.of(ample, [ample.patients * scale for scale in np.linspace(0.9, 1.1, 5)])
independent, common = (epistock.value(ample, scenarios=s, solver="highs").evpi for s in (5, together))
print(f"EVPI: {independent:,.0f} if independent, {common:,.0f} with a common factor")
assert common > 10 * independent
