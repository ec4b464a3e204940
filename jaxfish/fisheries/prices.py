"""What a catch earns and what effort costs."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxfish.core.domains import Declared, nonnegative, positive
from jaxfish.core.model import Model


class _PowerLaw(Model):
    per_unit: Declared[Array] = nonnegative(array=True)
    exponent: Declared[Scalar] = positive(1.0)
    reference: Declared[Scalar] = positive(1.0)

    def __call__(self, rate: ArrayLike) -> Array:
        """Money per year. The exponent acts on the total, and `per_unit` may differ by compartment."""
        total = jnp.sum(rate) / self.reference
        return jnp.sum(self.per_unit * rate) * jnp.where(total > 0, total, 1.0) ** (self.exponent - 1)


class Price(_PowerLaw):
    """Revenue per year from a catch rate C: per_unit C (C / reference)^(exponent - 1).

    Attributes:
        per_unit: The price of a unit of catch, when the catch rate is at the reference.
        exponent: Below 1, the price falls as supply grows.
        reference: The catch per year at which `per_unit` is given.
    """


class Cost(_PowerLaw):
    """Cost per year of an effort E: per_unit E (E / reference)^(exponent - 1).

    Attributes:
        per_unit: The cost of a unit of effort for a year, when effort is at the reference.
        exponent: Below 1, there are economies of scale.
        reference: The effort at which `per_unit` is given.
    """
