"""One fishing season: its course, its plan, and the error of Baranov's equation."""

from jaxfish.manage.planning import baranov_bias, plan_season
from jaxfish.solve.season import season

__all__ = ["baranov_bias", "plan_season", "season"]
