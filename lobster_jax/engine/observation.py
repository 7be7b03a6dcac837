"""Data and their distribution in one object: likelihood, simulation and residuals cannot disagree."""

import copy
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from ..core.errors import InputError

OFF_ZERO = 1e-100  # Moves an exact zero off a kink, and changes no other number.


@dataclass(frozen=True)
class Observation:
    """See `observe`. A point is one independent observation: a number, or a whole composition."""

    distribution: Any
    values: jax.Array
    years: Any
    weight: Any

    @property
    def _event_axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.distribution.event_shape), 0))

    def present(self) -> jax.Array:
        """Which points were observed."""
        return ~jnp.all(jnp.isnan(self.values), axis=self._event_axes)

    def possible(self) -> jax.Array:
        """Which points are missing or lie in the distribution's support."""
        return self.distribution.support(self._filled()) | ~self.present()

    def log_likelihood(self) -> jax.Array:
        """The weighted log-likelihood of each point; zero where it is missing."""
        return jnp.where(
            self.present(), self.weight * _off_kink(self.distribution).log_prob(self._filled()), 0.0
        )

    def simulate(self, key: jax.Array) -> jax.Array:
        """New values, missing where the real ones are."""
        return self._masked(self.distribution.expand(self.present().shape).sample(key))

    def fitted(self) -> jax.Array:
        """The prediction: the distribution's `fitted` if it has one, a lognormal's median, else the mean."""
        import numpyro.distributions as dist

        law = self.distribution
        try:
            if hasattr(law, "fitted"):
                centre = law.fitted
            else:
                centre = jnp.exp(law.loc) if type(law) is dist.LogNormal else law.mean
        except NotImplementedError:
            centre = jnp.nan
        return jnp.broadcast_to(centre, self.values.shape)

    def residuals(self) -> jax.Array:
        """Quantile residuals for continuous numbers; Pearson residuals for counts and vectors."""
        import numpyro.distributions as dist

        law, values = self.distribution, self._filled()
        if hasattr(law, "residuals"):
            return self._masked(law.residuals(values))
        if type(law) is dist.LogNormal:
            return self._masked((jnp.log(values) - law.loc) / law.scale)
        if not (type(law) is dist.Normal or law.is_discrete or law.event_shape):
            try:
                return self._masked(ndtri(law.cdf(values)))
            except (NotImplementedError, ImportError):
                pass
        try:
            return self._masked((values - law.mean) / jnp.sqrt(law.variance))
        except NotImplementedError:
            return jnp.full(values.shape, jnp.nan)

    def _filled(self) -> jax.Array:
        """The values with a harmless stand-in for missing points, whose NaN would reach the gradient."""
        stand_in = jax.lax.stop_gradient(self.distribution.support.feasible_like(self.values))
        return jnp.where(jnp.expand_dims(self.present(), self._event_axes), self.values, stand_in)

    def _masked(self, array: jax.Array) -> jax.Array:
        return jnp.where(jnp.expand_dims(self.present(), self._event_axes), array, jnp.nan)


def _off_kink(distribution: Any) -> Any:
    """numpyro's binomial has the wrong derivative at a logit of exactly zero, the commonest start of all."""
    if "logits" not in getattr(distribution, "arg_constraints", ()):
        return distribution
    moved = copy.copy(distribution)
    moved.logits = distribution.logits + OFF_ZERO
    return moved


def check_shapes(verb: str, distribution: Any, shape: tuple[int, ...]) -> None:
    """Refuse a distribution that would broadcast its values, and so count them more than once."""
    if not hasattr(distribution, "log_prob"):
        raise InputError(f"{verb} needs a numpyro distribution, such as dist.Normal(mean, sd).")
    given, event = tuple(distribution.shape()), tuple(distribution.event_shape)
    fits = all(n in (1, m) for n, m in zip(given[::-1], shape[::-1], strict=False))
    if len(given) > len(shape) or not fits or shape[len(shape) - len(event) :] != event:
        raise InputError(
            f"{verb} was given predictions of shape {given} for values of shape {shape}. "
            "Index the predictions so that there is one for each value; write missing data as NaN."
        )


def observe(distribution: Any, values: Any, *, years: Any = None, weight: Any = 1.0) -> Observation:
    """A term saying that `values` were drawn from a numpyro `distribution`.

    Args:
        distribution: Its shape must broadcast to that of `values`.
        values: NaN is a missing observation. A vector-valued one is missing when it is all NaN.
        years: Labels for the first axis, used in messages, plots and saved results.
        weight: Multiplies the log-likelihood: a number, or one for each observation.
    """
    values = jnp.asarray(values, float)
    check_shapes("observe", distribution, values.shape)
    if years is not None:
        years = jnp.asarray(years)
        if years.ndim != 1 or years.shape != values.shape[:1]:
            raise InputError(
                f"observe was given years of shape {years.shape} for values of shape {values.shape}. "
                "Give one year for each entry of the first axis."
            )
    return Observation(distribution, values, years, weight)
