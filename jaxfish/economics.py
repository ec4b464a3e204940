"""Prices and costs, the economic optimum, and the time and yield on the way to a new steady state."""

from jaxfish.fisheries.prices import Cost, Price
from jaxfish.manage.economics import economic_optimum
from jaxfish.solve.transition import transition

__all__ = ["Cost", "Price", "economic_optimum", "transition"]
