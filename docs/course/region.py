"""The bundled case `region`, cut down to one supply so that the lessons run in seconds."""

import epistock
from epistock import data


def one_supply(name):
    tables = data.case_to_tables(epistock.load("region"))
    for table in ["supplies", "usage"]:
        tables[table] = tables[table].loc[[name]]
    for table in ["stock_on_hand", "warehouse_prices"]:
        tables[table] = tables[table][[name]]
    return data.case_from_tables(tables).replace(name=f"region's {name}")
