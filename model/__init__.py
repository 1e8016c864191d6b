"""The mathematics: instance, scenarios, penalties, the Pyomo scenario model and its matrix form."""
