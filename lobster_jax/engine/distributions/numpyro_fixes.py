"""Replacements for methods of numpyro's distributions, in force on a thread while it traces a model.

They apply to a bare `log_prob`, and inside zero-inflated and other wrappers, just as they do to `observe`.
numpyro's own have these faults:

- With logits, the derivative is wrong at exactly zero, the commonest start of all.
- The negative binomial and its kin are good to six digits, and are rounding error near their limits.
- A negative rate, or a chance above 1, gives a finite density that a fit can exploit.
- A class cannot be given as a float, which it must be if some are NaN.
- Counts cannot be drawn for sample sizes that come from the data.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.nn import log_softmax, softplus
from jax.scipy.special import gammaln
from numpyro.distributions.util import validate_sample

from ...core.special import is_outside, log_negative_binomial, log_rising
from ...jit.trace import tracing_lock

Shape = tuple[int, ...]


def _times(count: jax.Array, log_chance: jax.Array) -> jax.Array:
    """Zero where there are none, even if the chance is zero."""
    return count * jnp.where(count == 0, 0.0, log_chance)


def _log_choose(total: jax.Array, count: jax.Array) -> jax.Array:
    return gammaln(total + 1.0) - gammaln(count + 1.0) - gammaln(total - count + 1.0)


def _successes(logits: jax.Array, count: jax.Array, total: jax.Array | int) -> jax.Array:
    return -_times(count, softplus(-logits)) - _times(total - count, softplus(logits))


def _binomial(self: dist.BinomialLogits, value: jax.Array) -> jax.Array:
    return _log_choose(self.total_count, value) + _successes(self.logits, value, self.total_count)


def _negative_binomial(self: dist.GammaPoisson, value: jax.Array) -> jax.Array:
    return log_negative_binomial(value, self.concentration / self.rate, self.concentration)


def _beta_binomial(self: dist.BetaBinomial, value: jax.Array) -> jax.Array:
    a, b, total = self.concentration1, self.concentration0, self.total_count
    return (
        _log_choose(total, value)
        + log_rising(a, value)
        + log_rising(b, total - value)
        - log_rising(a + b, total)
    )


def _multinomial(self: dist.MultinomialLogits, value: jax.Array) -> jax.Array:
    classes = _times(value, log_softmax(self.logits)) - gammaln(value + 1.0)
    return gammaln(self.total_count + 1.0) + classes.sum(-1)


def _dirichlet_multinomial(self: dist.DirichletMultinomial, value: jax.Array) -> jax.Array:
    alpha, total = self.concentration, jnp.sum(value, -1)
    classes = log_rising(jnp.where(value > 0, alpha, 1.0), value) - gammaln(value + 1.0)
    return gammaln(total + 1.0) + classes.sum(-1) - log_rising(alpha.sum(-1), total)


def _categorical(self: dist.CategoricalProbs | dist.CategoricalLogits, value: jax.Array) -> jax.Array:
    is_given_logits = isinstance(self, dist.CategoricalLogits)
    log_chances = log_softmax(self.logits) if is_given_logits else jnp.log(self.probs)
    chosen = jnp.expand_dims(value, -1) == jnp.arange(log_chances.shape[-1])
    return jnp.sum(jnp.where(chosen, log_chances, 0.0), -1)


def _draw_binomial(self: dist.BinomialProbs, key: jax.Array, sample_shape: Shape = ()) -> jax.Array:
    return jax.random.binomial(key, self.total_count, self.probs, self.shape(sample_shape)).astype(int)


def _draw_multinomial(self: dist.MultinomialProbs, key: jax.Array, sample_shape: Shape = ()) -> jax.Array:
    shape = self.shape(sample_shape)
    total = jnp.broadcast_to(jnp.asarray(self.total_count, float), shape[:-1])
    return jax.random.multinomial(key, total, jnp.broadcast_to(self.probs, shape)).astype(int)


_DENSITIES: dict[type, Callable[..., jax.Array]] = {
    dist.BernoulliLogits: lambda self, value: _successes(self.logits, 1.0 * value, 1),
    dist.BinomialLogits: _binomial,
    dist.GammaPoisson: _negative_binomial,
    dist.NegativeBinomialLogits: _negative_binomial,
    dist.BetaBinomial: _beta_binomial,
    dist.MultinomialLogits: _multinomial,
    dist.DirichletMultinomial: _dirichlet_multinomial,
    dist.CategoricalProbs: _categorical,
    dist.CategoricalLogits: _categorical,
}
_DRAWS: dict[type, Callable[..., jax.Array]] = {
    dist.BinomialProbs: _draw_binomial,
    dist.BinomialLogits: _draw_binomial,
    dist.MultinomialProbs: _draw_multinomial,
    dist.MultinomialLogits: _draw_multinomial,
}


# Those whose formulae stay finite outside the range of a parameter: its name, and its upper limit.
_RANGES: dict[type, tuple[str, float]] = {
    dist.Poisson: ("rate", jnp.inf),
    dist.GammaPoisson: ("rate", jnp.inf),
    dist.BernoulliProbs: ("probs", 1.0),
    dist.BinomialProbs: ("probs", 1.0),
    dist.GeometricProbs: ("probs", 1.0),
    dist.MultinomialProbs: ("probs", jnp.inf),
    dist.CategoricalProbs: ("probs", jnp.inf),
    dist.DirichletMultinomial: ("concentration", jnp.inf),
    dist.discrete.ZeroInflatedProbs: ("gate", 1.0),
}


def _within_range(kind: type, density: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    name, upper = _RANGES[kind]
    is_by_class = kind in (dist.MultinomialProbs, dist.CategoricalProbs, dist.DirichletMultinomial)

    def checked(self: dist.Distribution, value: jax.Array) -> jax.Array:
        outside = is_outside(getattr(self, name), upper)
        return jnp.where(outside.any(-1) if is_by_class else outside, jnp.nan, density(self, value))

    return checked


@contextmanager
def patch_numpyro() -> Iterator[None]:
    """Other threads share numpyro's classes, so each replacement calls the original method for them."""
    tracing_thread = threading.get_ident()

    def patch(kind: type, name: str, method: Callable[..., jax.Array]) -> None:
        original = vars(kind)[name]

        @functools.wraps(original)
        def by_thread(*arguments: object, **keywords: object) -> jax.Array:
            return (method if threading.get_ident() == tracing_thread else original)(*arguments, **keywords)

        undoing.callback(setattr, kind, name, original)
        setattr(kind, name, by_thread)

    with tracing_lock, ExitStack() as undoing:
        for kind, density in _DENSITIES.items():
            patch(kind, "log_prob", validate_sample(density))
        for kind in _RANGES:
            patch(kind, "log_prob", _within_range(kind, vars(kind)["log_prob"]))
        for kind, draw in _DRAWS.items():
            patch(kind, "sample", draw)
        yield
