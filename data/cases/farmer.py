"""The farmer problem of Birge and Louveaux, Introduction to Stochastic Programming, section 1.1.

500 acres are split among three crops before the harvest is known. Afterwards the cattle's feed is made up
by buying, and the rest is sold. With three harvests the least expected cost is -108,390.

The file follows mpi-sppy's conventions, so it serves as a pattern for a model of your own.
"""

from typing import Any

import pyomo.environ as pyo
from mpisppy.utils.sputils import attach_root_node

LAND = 500
PLANTING_COST = {"wheat": 150, "corn": 230, "beets": 260}
MEAN_YIELD = {"wheat": 2.5, "corn": 3.0, "beets": 20.0}
SELLING_PRICE = {"wheat": 170, "corn": 150, "beets": 36}
FEED = {"wheat": 200, "corn": 240}
BUYING_PRICE = {"wheat": 238, "corn": 210}
BEET_QUOTA, PRICE_BEYOND_QUOTA = 6000, 10


def scenario_creator(scenario_name: str, num_scens: int = 3) -> pyo.ConcreteModel:
    """One harvest. The scenarios are evenly spread from 20% below the mean yield to 20% above."""
    position = int(scenario_name.removeprefix("scen"))
    weather = 0.8 + 0.4 * position / (num_scens - 1) if num_scens > 1 else 1.0

    m = pyo.ConcreteModel(scenario_name)
    m.acres = pyo.Var(list(MEAN_YIELD), bounds=(0, LAND))
    m.sold = pyo.Var(list(MEAN_YIELD), within=pyo.NonNegativeReals)
    m.bought = pyo.Var(list(FEED), within=pyo.NonNegativeReals)
    m.sold_beyond_quota = pyo.Var(within=pyo.NonNegativeReals)
    m.sold["beets"].setub(BEET_QUOTA)
    harvest = {crop: weather * tons * m.acres[crop] for crop, tons in MEAN_YIELD.items()}

    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= LAND)
    m.feed = pyo.Constraint(
        list(FEED), rule=lambda m, crop: harvest[crop] + m.bought[crop] - m.sold[crop] >= FEED[crop]
    )
    m.beets = pyo.Constraint(expr=m.sold["beets"] + m.sold_beyond_quota <= harvest["beets"])

    planting = sum(cost * m.acres[crop] for crop, cost in PLANTING_COST.items())
    buying = sum(price * m.bought[crop] for crop, price in BUYING_PRICE.items())
    selling = sum(price * m.sold[crop] for crop, price in SELLING_PRICE.items())
    m.cost = pyo.Objective(expr=planting + buying - selling - PRICE_BEYOND_QUOTA * m.sold_beyond_quota)

    attach_root_node(m, planting, [m.acres])
    m._mpisppy_probability = 1 / num_scens
    return m


def scenario_names_creator(num_scens: int, start: int | None = None) -> list[str]:
    """The names that `scenario_creator` is called with."""
    return [f"scen{(start or 0) + k}" for k in range(num_scens)]


def inparser_adder(cfg: Any) -> None:
    """The model's own settings, and their defaults."""
    cfg.add_to_config("num_scens", description="how many harvests", domain=int, default=3)


def kw_creator(cfg: Any) -> dict[str, Any]:
    """From the settings to the keywords of `scenario_creator`."""
    return {"num_scens": cfg.num_scens}


def scenario_denouement(rank: int, scenario_name: str, scenario: pyo.ConcreteModel) -> None:
    """mpi-sppy's own driver calls this when it has finished. There is nothing to report."""
