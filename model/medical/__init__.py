"""The medical stock problem of the paper: its data, its Pyomo model and its tables."""
