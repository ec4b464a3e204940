"""The rule that turns stock status into an F and a catch."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Scalar

from jaxfish.core.arrays import Condition
from jaxfish.core.domains import Declared, Domain, as_floats, nonnegative
from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.model import Model, refuse_unless, require_single
from jaxfish.core.plain import Keywords

_FRACTILE = Domain("a fractile above 0 and below 1, such as 0.35", 0.0, 1.0, closed=False)


def _fractile(default: float) -> Any:
    about = {"domain": _FRACTILE, "array": False, "by_size": False, "optional": False}
    return eqx.field(default=default, converter=as_floats, metadata=about)


class AdviceRule(Model):
    """A hockey stick with allowances for uncertainty. The defaults are the ICES rule for SPiCT assessments.

    F = f_target Fmsy v clip((b - ramp_from) / (trigger - ramp_from), 0, 1), and 0 if b < limit.

    b is the `b_fractile` point of B/Bmsy as management starts, and v is the median of F/Fmsy over its
    1 - `f_fractile` point. A lower fractile of any kind is more cautious.

    Attributes:
        fractile: The percentile of the predicted catch that is advised, written as a share.
        trigger: The B/Bmsy below which F is cut. With a trigger of 0, F is never cut.
        ramp_from: The B/Bmsy at which the cut reaches zero.
        limit: The B/Bmsy below which the fishery is closed.
        f_target: The F/Fmsy that applies above the trigger.
    """

    fractile: Declared[Scalar] = _fractile(0.35)
    b_fractile: Declared[Scalar] = _fractile(0.5)
    f_fractile: Declared[Scalar] = _fractile(0.5)
    trigger: Declared[Scalar] = nonnegative(0.5)
    ramp_from: Declared[Scalar] = nonnegative(0.0)
    limit: Declared[Scalar] = nonnegative(0.3)
    f_target: Declared[Scalar] = nonnegative(1.0)

    def __check_init__(self) -> None:
        require_single(self)
        backward = (
            f"AdviceRule: ramp_from is {self.ramp_from} and trigger is {self.trigger}, so the ramp runs backward."
        )
        refuse_unless(lambda: {f"{backward} Give a ramp_from no higher than the trigger.": self.consistent()})

    def consistent(self) -> Condition:
        return self.ramp_from <= self.trigger

    def f_over_fmsy(self, b_over_bmsy: ArrayLike, b_error: ArrayLike = 0.0, f_error: ArrayLike = 0.0) -> Scalar:
        """The rule's F over Fmsy, from the median status and the standard errors of log B/Bmsy and log F/Fmsy."""
        b, width = b_over_bmsy * jnp.exp(_z(self.b_fractile) * b_error), self.trigger - self.ramp_from
        ramp = jnp.maximum(b - self.ramp_from, 0.0) / jnp.where(width > 0, width, 1.0)
        share = jnp.where(b < self.limit, 0.0, jnp.where(b >= self.trigger, 1.0, ramp))
        return self.f_target * jnp.exp(_z(self.f_fractile) * f_error) * share

    def catch(self, median: ArrayLike, error: ArrayLike) -> Scalar:
        """The advised catch, from the median catch under the rule's F and the standard error of its log."""
        return jnp.exp(_z(self.fractile) * error) * median


def _z(fractile: ArrayLike) -> Scalar:
    return jax.scipy.special.ndtri(jnp.asarray(fractile))


ICES = AdviceRule()


def checked_rule(rule: AdviceRule | Mapping[str, float] | None) -> AdviceRule:
    """A mapping, as in a saved assessment, gives the fields that differ from the ICES rule."""
    if rule is None or isinstance(rule, AdviceRule):
        return rule or ICES
    if not isinstance(rule, Mapping):
        raise InputError(f"rule is {rule!r}. Give an AdviceRule, such as AdviceRule(fractile=0.15).")
    for name in rule:
        require_choice("A name in rule", name, list(fields_of(ICES)))
    return AdviceRule(**rule)


def fields_of(rule: AdviceRule) -> Keywords:
    return {field.name: getattr(rule, field.name) for field in dataclasses.fields(rule)}


def is_ices(rule: AdviceRule) -> bool:
    return fields_of(rule) == fields_of(ICES)


def in_words(rule: AdviceRule, with_errors: bool) -> str:
    x = {name: float(value) for name, value in fields_of(rule).items()}
    toward = f" toward 0 at {x['ramp_from']:g} Bmsy" * (x["ramp_from"] > 0)
    parts = [
        "Fmsy" if x["f_target"] == 1 else f"{x['f_target']:g} Fmsy",
        f"cut in proportion below {x['trigger']:g} Bmsy{toward}" * (x["trigger"] > 0),
        f"and 0 below {x['limit']:g} Bmsy" * (x["limit"] > 0),
    ]
    allowances = [
        f"B/Bmsy at its {_percentile(x['b_fractile'])}" * (x["b_fractile"] != 0.5),
        f"F/Fmsy at its {_percentile(1 - x['f_fractile'])}" * (x["f_fractile"] != 0.5),
        f"the {_percentile(x['fractile'])} of that catch",
    ]
    rest = filter(None, allowances) if with_errors else ["no allowance for error"]
    return "; ".join([", ".join(filter(None, parts)), *rest])


def _percentile(fractile: float) -> str:
    number = f"{100 * fractile:.4g}"
    ending = "th" if number[-2:-1] == "1" else {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    return f"{number}{ending} percentile"
