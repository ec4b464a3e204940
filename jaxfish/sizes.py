"""Stock-recruit curves, and what can be asked of one species that grows through sizes."""

from jaxfish.manage.cohort import cohort, peak_harvest
from jaxfish.manage.grid_error import grid_error
from jaxfish.manage.per_recruit import per_recruit, yield_surface
from jaxfish.manage.stock_recruit import stock_recruit
from jaxfish.stocks.size.recruitment import BevertonHolt, Ricker

__all__ = [
    "BevertonHolt",
    "Ricker",
    "cohort",
    "grid_error",
    "peak_harvest",
    "per_recruit",
    "stock_recruit",
    "yield_surface",
]
