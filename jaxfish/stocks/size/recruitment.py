"""Stock-recruit curves, scaled to the unfished stock.

Steepness is the share of unfished recruitment that a fifth of the unfished spawners give. Each default is the
curve that peaks 10% above unfished recruitment.
"""

import abc
import math

import jax.numpy as jnp
import scipy.special
from jaxtyping import Array, Scalar

from jaxfish.core.arrays import Condition
from jaxfish.core.domains import Declared, positive
from jaxfish.core.maths import tiny
from jaxfish.core.model import Model, refuse_unless

_PEAK = 1.1
_RICKER_DECAY = float(-scipy.special.lambertw(-1 / (math.e * _PEAK), -1).real)  # exp(z - 1) / z is the peak.


class Recruitment(Model):
    @abc.abstractmethod
    def relative(self, spawners: Array) -> Array:
        """Recruitment from spawning biomass, each as a share of its unfished value."""


class Constant(Recruitment):
    """The same recruitment, whatever the spawners."""

    def relative(self, spawners: Array) -> Array:
        return jnp.ones_like(spawners)


class _Steep(Recruitment):
    steepness: Declared[Scalar] = positive()

    def __check_init__(self) -> None:
        wanted = "above 0.2" + " and at most 1" * isinstance(self, BevertonHolt)
        complaint = f"{type(self).__name__}: steepness must be {wanted}, but is {self.steepness}."
        refuse_unless(lambda: {complaint: self.consistent()})

    def consistent(self) -> Condition:
        return self.steepness > 0.2


class BevertonHolt(_Steep):
    """Recruitment that levels off: R = Rmax S / (S + S50). `steepness` is above 0.2 and at most 1."""

    steepness: Declared[Scalar] = positive(_PEAK / (5 * _PEAK - 4))

    def consistent(self) -> Condition:
        return super().consistent() & (self.steepness <= 1)

    def relative(self, spawners: Array) -> Array:
        h = self.steepness
        return 4 * h * spawners / (1 - h + (5 * h - 1) * spawners + tiny())


class Ricker(_Steep):
    """Recruitment that peaks and then falls: R = alpha S exp(-S / beta). `steepness` is above 0.2."""

    steepness: Declared[Scalar] = positive(0.2 * math.exp(0.8 * _RICKER_DECAY))

    def relative(self, spawners: Array) -> Array:
        return spawners * (5 * self.steepness) ** (1.25 * (1 - spawners))


NAMED = {"constant": Constant, "beverton-holt": BevertonHolt, "ricker": Ricker}
