"""Randomised quantile residuals (Dunn and Smyth 1996) of one number, on the host and far into both tails."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

MIN_CHANCE = 1e-300  # This floor keeps every residual within about 37 of zero.


class Family(enum.Enum):
    SCORE = "the residual itself"
    UNKNOWN = "a residual that is no quantile"
    CHANCES = "the tails themselves"
    GAMMA = "gamma"
    BETA = "beta"
    STUDENT = "Student's t"
    POISSON = "Poisson"
    NEGATIVE_BINOMIAL = "negative binomial"
    BINOMIAL = "binomial"
    BETA_BINOMIAL = "beta-binomial"
    TWEEDIE = "Tweedie"


class Kind(NamedTuple):
    """A family of distributions, with or without extra zeros.

    If it `has_extra_zeros`, the observed value and the probability of an extra zero come before the family's
    own parameters.
    """

    family: Family
    has_extra_zeros: bool = False


class Tails(NamedTuple):
    """The probabilities of less than the observed value, of exactly that value, and of more."""

    below: np.ndarray
    at: np.ndarray | float
    above: np.ndarray


def quantile_residuals(kind: Kind, parameters: np.ndarray, uniform: float) -> np.ndarray:
    """Return a residual for each column of `parameters`.

    For a discrete value, `uniform` is the random draw that places it within its own probability.
    """
    if kind in (Kind(Family.SCORE), Kind(Family.UNKNOWN)):
        return parameters[0]
    if kind.has_extra_zeros:
        tails = _with_extra_zeros(kind.family, *parameters)
    else:
        tails = _TAILS[kind.family](*parameters)
    below, above = tails.below + uniform * tails.at, tails.above + (1 - uniform) * tails.at
    return np.sign(above - below) * special.ndtri(np.maximum(np.minimum(below, above), MIN_CHANCE))


def _with_extra_zeros(family: Family, value: np.ndarray, chance: np.ndarray, *rest: np.ndarray) -> Tails:
    below, at, above = _TAILS[family](*rest)
    is_zero = value == 0
    if family in (Family.SCORE, Family.GAMMA, Family.BETA):  # These are positive.
        below, above = np.where(is_zero, 0.0, below), np.where(is_zero, 1.0, above)
    return Tails(
        (1 - chance) * below + chance * ~is_zero, (1 - chance) * at + chance * is_zero, (1 - chance) * above
    )


def _count_tails(at_least: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], count: np.ndarray) -> Tails:
    """Return the tails of a count.

    `at_least(k)` gives the probabilities of k or more, and of fewer, for k from 1.
    """
    not_below, below = np.where(count > 0, at_least(np.maximum(count, 1)), [[1.0], [0.0]])
    above, not_above = at_least(count + 1)
    return Tails(below, np.maximum(np.where(below < above, not_above - below, not_below - above), 0.0), above)


def _poisson(count: np.ndarray, mean: np.ndarray) -> Tails:
    return _count_tails(lambda k: (special.gammainc(k, mean), special.gammaincc(k, mean)), count)


def _negative_binomial(count: np.ndarray, mean: np.ndarray, size: np.ndarray) -> Tails:
    share = mean / (mean + size)
    return _count_tails(lambda k: (special.betainc(k, size, share), special.betaincc(k, size, share)), count)


def _binomial(count: np.ndarray, total: np.ndarray, success: np.ndarray, failure: np.ndarray) -> Tails:
    def at_least(k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rest = np.maximum(total - k + 1, 1)
        reached, missed = special.betainc(k, rest, success), special.betainc(rest, k, failure)
        return np.where(k > total, 0.0, reached), np.where(k > total, 1.0, missed)

    return _count_tails(at_least, count)


def _beta_binomial(count: np.ndarray, total: np.ndarray, a: np.ndarray, b: np.ndarray) -> Tails:
    counts = np.arange(np.nanmax(total, initial=0) + 1)[:, None]
    ways = -np.log1p(total) - special.betaln(total - counts + 1, counts + 1)
    chances = np.exp(ways + special.betaln(counts + a, total - counts + b) - special.betaln(a, b))
    chances = np.where(counts > total, 0.0, chances)
    return Tails(*(np.sum(chances * (np.sign(counts - count) == side), 0) for side in (-1, 0, 1)))


def _tweedie(scaled: np.ndarray, number: np.ndarray, shape: np.ndarray) -> Tails:
    """Return the tails of a Tweedie, by summing over its Poisson count.

    Past the last count that is summed, either the count's probability is negligible or the amount is surely
    exceeded.
    """
    peak = np.nan_to_num(number ** (1 / (1 + shape)) * (scaled / shape) ** (shape / (1 + shape)), posinf=0.0)
    width = 1 + 1 / shape
    last = np.ceil(np.nanmax(peak + 12 * np.sqrt(peak * width) + 40 * width, initial=1))
    counts = np.arange(1, last + 1)[:, None]
    chances = np.exp(special.xlogy(counts, number) - number - special.gammaln(counts + 1))
    below = np.sum(chances * special.gammainc(counts * shape, scaled), 0)
    above = np.sum(chances * special.gammaincc(counts * shape, scaled), 0) + special.gammainc(
        last + 1, number
    )
    none = np.exp(-number)
    return Tails(below + none * (scaled > 0), none * (scaled == 0), above)


_TAILS: dict[Family, Callable[..., Tails]] = {
    Family.SCORE: lambda z: Tails(special.ndtr(z), 0.0, special.ndtr(-z)),
    Family.CHANCES: Tails,
    Family.GAMMA: lambda x, shape: Tails(special.gammainc(shape, x), 0.0, special.gammaincc(shape, x)),
    Family.BETA: lambda x, a, b: Tails(special.betainc(a, b, x), 0.0, special.betainc(b, a, 1 - x)),
    Family.STUDENT: lambda t, freedom: Tails(special.stdtr(freedom, t), 0.0, special.stdtr(freedom, -t)),
    Family.POISSON: _poisson,
    Family.NEGATIVE_BINOMIAL: _negative_binomial,
    Family.BINOMIAL: _binomial,
    Family.BETA_BINOMIAL: _beta_binomial,
    Family.TWEEDIE: _tweedie,
}
