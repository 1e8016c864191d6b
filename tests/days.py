"""What the tests of `today` share."""

import pandas as pd

import epistock

QUIET = {"workers": 1, "progress": False}
SITES = {"opening_costs": 0, "warehouse_capacities": 99, "warehouse_prices": 1}


def table(text):
    """A table of texts, from rows that spaces separate."""
    header, *rows = (line.split(",") for line in text.split())
    return pd.DataFrame(rows, columns=header)


def counted(case, observed, stock, on_order=None, **arguments):
    """`today` from a count, with tables as `table` takes them."""
    tables = {"observed": observed, "stock": stock, "on_order": on_order}
    tables = {name: table(text) for name, text in tables.items() if text}
    return epistock.today(case, **tables, **{"scenarios": "nominal", **QUIET, **arguments})
