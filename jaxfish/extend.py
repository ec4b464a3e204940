"""What a stock, a fishery or a rule of your own needs: its parameters' domains, and the status of a result."""

from jaxfish.core.domains import nonnegative, positive, real, share
from jaxfish.core.status import Status

__all__ = ["Status", "nonnegative", "positive", "real", "share"]
