"""The random effects as the sampler sees them: as functions of standard normal noise.

The effects' spread changes with their variance. Whitening them once, at the fit, would leave a funnel in
which the sampler diverges. So their mean and their scale follow the fixed effects here.
"""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, PyTree, Vector
from ...jit.program import quick_program
from ..laplace.banded import Laplace, laplace_value, marginal
from ..laplace.marginal import MarginalObjective
from ..laplace.mode import Mode
from ..model.problem import Problem
from ..model.terms import ObservedTerm, log_likelihoods
from ..model.traced_model import Parameters, TracedOutcome
from ..sparse.factor import Factor

# Distances are in SDs of the fixed effects.
SLOPE_DISTANCES = (1.0, 0.1)  # The first at which both modes exist is used.
KNOTS = np.array([-7, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5, 7])
KNOT_ROUNDING = 0.3
MAX_CURVED_AXES = 4
MAX_DENSE_EFFECTS = 100


class FixedEffects(NamedTuple):
    """As the layout's vector, and as the sampler's coordinates, which are near standard normal."""

    x: jax.Array
    position: jax.Array


class _LikeTermsTogether(eqx.Module):
    """A model function whose `observe` terms are already evaluated, like ones in a single batch.

    `Problem` keeps them apart where there are random effects, for the sake of the Laplace approximation.
    The joint posterior has no such need, and a model with many indices then has far less to compile.
    """

    function: Callable[[Parameters, PyTree], TracedOutcome]

    def __call__(self, parameters: Parameters, data: PyTree) -> TracedOutcome:
        outcome = self.function(parameters, data)
        observed = {name: term for name, term in outcome.terms.items() if isinstance(term, ObservedTerm)}
        terms = OrderedDict(outcome.terms)
        terms.update({name: -by_point for name, by_point in log_likelihoods(observed).items()})
        return outcome._replace(terms=terms)


def _joint(problem: Problem, x: Vector, effects: Vector) -> jax.Array:
    assert not problem.observed and not problem.used  # `sample` never alters a problem's terms.
    return replace(problem, function=_LikeTermsTogether(problem.function)).joint(x, effects)


class Conditional(eqx.Module):
    """A Gaussian approximation to the effects given the fixed effects, near the fit.

    Its mean, and the log of its SD along each column of its `root`, are sums of `_features` of the fixed
    effects' position. They are curves along the few `curved_axes` that change the SDs most, and are linear
    otherwise. On the joint posterior this turns the sampler's noise into effects. On the marginal one it
    starts the search for their mode. It changes only how well the chains mix, and never the posterior.
    """

    laplace: Laplace
    mode: Vector
    root: Factor | Array  # Of the covariance at the fit.
    curved_axes: Array
    mean_weights: Array
    log_sd_weights: Array
    joint: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        """How many coordinates the effects add to the sampler's."""
        return len(self.mode) * self.joint

    def objective(self, fixed: FixedEffects, noise: jax.Array) -> jax.Array:
        if self.joint:
            effects = self.effects(fixed, noise, None)
            return _joint(self.laplace.problem, fixed.x, effects) - self._log_sds(fixed).sum()

        @jax.custom_jvp
        def value(x: jax.Array, start: jax.Array) -> jax.Array:
            return laplace_value(self.laplace.mode(x, start))

        @value.defjvp
        def slope(primals: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
            found = marginal(self.laplace, *primals)
            return found.value, jnp.dot(found.gradient, tangents[0])

        return value(fixed.x, self._mean(fixed))

    def effects(self, fixed: FixedEffects, noise: jax.Array, key: jax.Array | None) -> Vector:
        """The sampler's own effects or, if they were integrated out, a draw from their approximation."""
        if self.joint or key is None:
            scaled = jnp.exp(self._log_sds(fixed)) * noise
            is_banded = isinstance(self.root, Factor)
            return self._mean(fixed) + (self.root.colour_noise(scaled) if is_banded else self.root @ scaled)  # type: ignore[union-attr, operator]
        mode = self.laplace.mode(fixed.x, self._mean(fixed))
        return mode.effects + mode.factor.colour_noise(jax.random.normal(key, mode.effects.shape))

    def _mean(self, fixed: FixedEffects) -> jax.Array:
        return self._features(fixed) @ self.mean_weights + self.mode

    def _log_sds(self, fixed: FixedEffects) -> jax.Array:
        return self._features(fixed) @ self.log_sd_weights

    def _features(self, fixed: FixedEffects) -> jax.Array:
        return jnp.append(fixed.position, _spline_basis(self.curved_axes @ fixed.position, jnp))


def _spline_basis(distances: Array, xp: ModuleType) -> Array:
    """A constant, a line, and a rounded bend at each inner knot. Beyond the knots their sum is a line."""
    column = distances[:, None]
    bends = xp.sqrt((column - KNOTS[1:-1]) ** 2 + KNOT_ROUNDING**2)
    return xp.concatenate([xp.ones_like(column), column, bends], 1)


class _Gaussian(NamedTuple):
    """The Laplace approximation at one place, with a dense root of its covariance if that is small."""

    mode: Mode[Factor]
    log_sds: np.ndarray  # Of each effect, given those that follow it in the factor's order.
    root: np.ndarray | None


def condition(
    objective: MarginalObjective, start: Vector, vector_at: Callable[[Vector], Vector], size: int, joint: bool
) -> Conditional:
    """From the effects' modes at places around the fit.

    `vector_at` turns the `size` coordinates of the fixed effects into the layout's vector.
    """
    laplace = Laplace(objective.problem, objective.assembly.band)
    compiled = _gaussian.start((laplace,), (objective.problem.layout.start, start))
    centre = jax.device_get(compiled(vector_at(np.zeros(size)), start))

    def gaussian_at(position: np.ndarray, near: _Gaussian) -> _Gaussian:
        found = compiled(vector_at(position), near.mode.effects)
        # A factor is large, and only the centre's is needed.
        return jax.device_get(found._replace(mode=found.mode._replace(factor=centre.mode.factor)))

    def either_side(axis: np.ndarray) -> tuple[float, list[_Gaussian]]:
        for distance in SLOPE_DISTANCES:
            ends = [gaussian_at(side * distance * axis, centre) for side in (-1, 1)]
            if all(end.mode.found for end in ends):
                return 2 * distance, ends
        return 1.0, [centre, centre]

    sides = [either_side(axis) for axis in np.eye(size)]

    def slopes_of(measure: Callable[[_Gaussian], Array]) -> np.ndarray:
        rows = [(measure(above) - measure(below)) / span for span, (below, above) in sides]
        return np.reshape(rows, (size, *np.shape(measure(centre))))

    whitening = None
    if centre.root is not None and centre.mode.found:
        # Turn the root so that, as far as possible, the covariance changes only along its columns.
        plain = np.linalg.inv(centre.root)
        changes = slopes_of(lambda end: (plain @ end.root) @ (plain @ end.root).T)
        whitening = np.linalg.eigh(np.einsum("kij,kjl->il", changes, changes))[1].T @ plain

    def mean_and_log_sds(found: _Gaussian) -> np.ndarray:
        if whitening is None:
            log_sds = found.log_sds - centre.log_sds
        else:
            log_sds = np.log(np.linalg.norm(whitening @ found.root, axis=1))
        return np.nan_to_num(np.append(found.mode.effects - centre.mode.effects, log_sds))

    slopes = slopes_of(mean_and_log_sds)
    of_log_sds = slopes[:, len(start) :]
    curved_axes = np.linalg.eigh(of_log_sds @ of_log_sds.T)[1].T[::-1][:MAX_CURVED_AXES]

    def curve_along(axis: np.ndarray) -> np.ndarray:
        """The weights of the spline basis, for what the slopes leave unexplained."""
        departures = np.zeros((len(KNOTS), slopes.shape[1]))
        for outwards in (np.flatnonzero(KNOTS > 0), np.flatnonzero(KNOTS < 0)[::-1]):
            found, departure = centre, departures[outwards[0]]
            for knot in outwards:
                if found.mode.found and (found := gaussian_at(KNOTS[knot] * axis, found)).mode.found:
                    departure = mean_and_log_sds(found) - KNOTS[knot] * axis @ slopes
                departures[knot] = departure
        return np.linalg.solve(_spline_basis(KNOTS, np), departures)

    weights = np.hsplit(np.vstack([slopes, *map(curve_along, curved_axes)]), 2)
    root = centre.mode.factor if whitening is None else np.linalg.inv(whitening)
    return Conditional(laplace, centre.mode.effects, root, curved_axes, weights[0], weights[1], joint)


@quick_program
def _gaussian(laplace: Laplace, x: Vector, start: Vector) -> _Gaussian:
    mode = laplace.mode(x, start)
    is_small = len(start) <= MAX_DENSE_EFFECTS
    root = jax.vmap(mode.factor.colour_noise, out_axes=1)(jnp.eye(len(start))) if is_small else None
    return _Gaussian._make((mode, jnp.log(mode.factor.noise_scales()), root))
