"""The forms of selectivity at length, each of which may vary in time. Curves are by (area, sex, length)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Values
from ...engine.model.parameter import Parameter
from ...fisheries.selectivity import log_dome, logistic, ramp

BY_AREA_AND_SEX = ("area", "sex")


class Gear(NamedTuple):
    form: type["Form"]
    lengths: np.ndarray  # (1, 1, lengths)
    period: np.ndarray  # (years, 1 + periods): one in each year's column, the first being no deviation.
    varying: np.ndarray
    sigma: np.ndarray
    averaging: np.ndarray  # (areas, 1, lengths)
    mixed: np.ndarray
    ramp: np.ndarray
    gap: int  # Years of the data after the last period.


@dataclass(frozen=True, kw_only=True)
class Form:
    """What the forms share.

    Args:
        periods: The first year of each period with its own deviations, and then the year after the last ends.
        varying: The areas that deviate. By default all.
        sigma: The spread of each kind of deviation.
        normalise: The range of lengths over which a curve is scaled to a mean of one: a pair, or one for each
            area.
    """

    periods: Sequence[int] = ()
    varying: Sequence[str] | None = None
    sigma: ArrayLike | None = None
    normalise: ArrayLike = (65, 90)

    kinds: ClassVar[tuple[str, ...]]
    default_sigma: ClassVar[tuple[float, ...]]
    holds_last: ClassVar[bool] = True  # Whether the last period's deviations go on after it.

    @staticmethod
    def parameters(areas: int, mixed: np.ndarray) -> dict[str, Parameter]:
        shape = (areas, 2)
        return {
            "l50": Parameter(np.full(shape, 65.0), lower=1, upper=140, dims=BY_AREA_AND_SEX),
            "width": Parameter(np.full(shape, 10.0), lower=1, upper=100, dims=BY_AREA_AND_SEX),
        }

    @staticmethod
    def curve(p: Values, deviations: jax.Array, gear: Gear) -> jax.Array:
        """Selectivity for `deviations` by (area, sex, kind)."""
        raise NotImplementedError

    @staticmethod
    def penalty(scaled: jax.Array) -> jax.Array:
        """For deviations over their sigma, with periods first."""
        return jnp.sum(scaled**2) / 2


def _normalised(curve: jax.Array, gear: Gear) -> jax.Array:
    return curve / jnp.sum(curve * gear.averaging, -1, keepdims=True)


@dataclass(frozen=True, kw_only=True)
class Logistic(Form):
    """A logistic whose l50 deviates, normalised in every year if there are periods.

    In the `mixed` areas it is blended with a fixed bell: (1 - weight) logistic + weight exp(-((l -
    peak)/width)^2).

    Args:
        varying: The areas that deviate. By default all.
        sigma: The SD of each kind of deviation.
        normalise: The lengths in mm between which a curve is scaled to a mean of one: a pair, or one for each
            area.
        mixed: The areas whose curve is blended with the bell.
    """

    mixed: Sequence[str] = ()

    kinds = ("l50",)
    default_sigma = (0.75,)
    holds_last = False

    @staticmethod
    def parameters(areas: int, mixed: np.ndarray) -> dict[str, Parameter]:
        declared = Form.parameters(areas, mixed)
        if mixed.any():
            declared["bell_peak"] = Parameter(np.full(2, 63.0), lower=1, upper=140, phase=2, dims="sex")
            declared["bell_width"] = Parameter(7.0, lower=1, upper=100, phase=2)
            declared["bell_weight"] = Parameter(0.3, lower=0, upper=1, phase=2)
        return declared

    @staticmethod
    def curve(p: Values, deviations: jax.Array, gear: Gear) -> jax.Array:
        curve = logistic(gear.lengths, p["l50"][..., None] + deviations, p["width"][..., None])
        if "bell_weight" in p:
            bell = jnp.exp(-(((gear.lengths - p["bell_peak"][None, :, None]) / p["bell_width"]) ** 2))
            curve += gear.mixed[:, None, None] * p["bell_weight"] * (bell - curve)
        return _normalised(curve, gear) if gear.period.shape[1] > 1 else curve

    @staticmethod
    def penalty(scaled: jax.Array) -> jax.Array:
        return jnp.sum(scaled**2)  # The paper's (39) has no half.


@dataclass(frozen=True, kw_only=True)
class Olrac(Form):
    """A fixed logistic times a factor, over that factor's mean.

    The factor rises from x at the length `first` to 1 at `kink`. The deviations are ln x, which takes a
    random walk from zero.

    Args:
        periods: The first year of each period with its own deviations, and then the year after the last ends.
        varying: The areas that deviate. By default all.
        sigma: The SD of each kind of deviation.
        normalise: The lengths in mm between which a curve is scaled to a mean of one: a pair, or one for each
            area.
        first: The length in mm at which the factor is x.
        kink: The length from which it is 1.
    """

    first: float = 50.0
    kink: float = 75.0

    kinds = ("ln_x",)
    default_sigma = (0.1,)

    @staticmethod
    def curve(p: Values, deviations: jax.Array, gear: Gear) -> jax.Array:
        factor = ramp(gear.lengths, jnp.exp(deviations), *gear.ramp)
        return logistic(gear.lengths, p["l50"][..., None], p["width"][..., None]) * _normalised(factor, gear)

    @staticmethod
    def penalty(scaled: jax.Array) -> jax.Array:
        return jnp.sum(jnp.diff(scaled, axis=0, prepend=0.0) ** 2) / 2


@dataclass(frozen=True, kw_only=True)
class Dome(Form):
    """exp(-decline l) / (1 + exp(-steepness (l - middle))), normalised, with all three deviating.

    Args:
        periods: The first year of each period with its own deviations, and then the year after the last ends.
        varying: The areas that deviate. By default all.
        sigma: The SD of each kind of deviation.
        normalise: The lengths in mm between which a curve is scaled to a mean of one: a pair, or one for each
            area.
    """

    kinds = ("decline", "steepness", "middle")
    default_sigma = (0.005, 0.03, 1.0)

    @staticmethod
    def parameters(areas: int, mixed: np.ndarray) -> dict[str, Parameter]:
        shape = (areas, 2)
        return {
            "decline": Parameter(np.zeros(shape), lower=0, upper=1, phase=2, dims=BY_AREA_AND_SEX),
            "steepness": Parameter(np.full(shape, 0.3), lower=0.01, upper=3, dims=BY_AREA_AND_SEX),
            "middle": Parameter(np.full(shape, 65.0), lower=1, upper=140, dims=BY_AREA_AND_SEX),
        }

    @staticmethod
    def curve(p: Values, deviations: jax.Array, gear: Gear) -> jax.Array:
        shape = [(p[name] + deviations[..., i])[..., None] for i, name in enumerate(Dome.kinds)]
        return _normalised(jnp.exp(log_dome(gear.lengths, *shape)), gear)
