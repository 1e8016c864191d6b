"""How the model says where units move and what money is for. The tables and the report follow these labels."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Stock:
    """An end of a flow: the stock that a hospital or a warehouse has not drawn yet."""

    place: str = "hospital"
    """The axis of the flow's variable that says whose stock it is."""


@dataclass(frozen=True)
class Delivered:
    """An end of a flow: what reaches a hospital on one day, which is u_ijt."""

    heading: str
    """The column of the table `deliveries` that shows it."""
    words: str
    """What a sentence calls it, such as "donations"."""
    place: str = "hospital"
    """The axis of the flow's variable that says which hospital it is."""


@dataclass(frozen=True)
class Flow:
    """A variable whose units leave one account and join another. None is the world outside.

    Its axes include "supply" and the places of its ends. A flow that touches deliveries has a "day" too. One
    that joins a stock has none, since a stock is balanced over the whole epidemic.
    """

    variable: str
    leaves: Stock | Delivered | None = None
    joins: Stock | Delivered | None = None
    table: str = ""
    """The name under which a result lists its amounts one by one, if it should."""


@dataclass(frozen=True)
class Cost:
    """A named part of the objective. The model holds it as the expression NAME_cost."""

    name: str
    words: str
    """The heading of this cost's row in the report."""
    paid: Literal["now", "later", "never"] = "later"
    """When it is cash. A budget limits what is paid now, and a penalty is never paid."""

    @property
    def expression(self) -> str:
        """The name of its Pyomo expression."""
        return f"{self.name}_cost"


PURCHASED = Flow("purchased", joins=Delivered("purchased", "purchases during the epidemic"))
DONATED = Flow("donated", joins=Delivered("donated", "donations"))
FROM_STOCK = Flow("from_stock", leaves=Stock(), joins=Delivered("from_stock", "stock on hand"))
PAPER_FLOWS = PURCHASED, DONATED, FROM_STOCK

SHIPPED = Flow("from_warehouse", leaves=Stock("warehouse"), joins=Stock(), table="shipments")
"""The tables show it as a delivery, on the day on which the hospital draws it: see shipments.py."""
TRANSFERRED = Flow(
    "transferred",
    leaves=Delivered("lent", "lending", place="from"),
    joins=Delivered("borrowed", "other hospitals", place="to"),
    table="transfers",
)

STORAGE = Cost("storage", "Stock, bought now", "now")
TRANSPORT = Cost("transport", "Transport")
PURCHASE = Cost("purchase", "Purchases during the epidemic")
PENALTY = Cost("penalty", "Penalties for shortages", "never")
