"""Control rules beyond the hockey stick, and the base for your own."""

from jaxfish.core.rules import Rule
from jaxfish.strategy.assessed.rule import Assessed
from jaxfish.strategy.by_species import BySpecies
from jaxfish.strategy.neural import Neural
from jaxfish.strategy.refitted import Refitted
from jaxfish.strategy.rules import Capped, FollowIndex

__all__ = ["Assessed", "BySpecies", "Capped", "FollowIndex", "Neural", "Refitted", "Rule"]
