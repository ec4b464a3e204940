"""Control rules beyond the hockey stick, and the base for your own."""

from jaxfish.core.rules import Rule
from jaxfish.fisheries.rules import Capped, FollowIndex
from jaxfish.manage.refitted import Refitted

__all__ = ["Capped", "FollowIndex", "Refitted", "Rule"]
