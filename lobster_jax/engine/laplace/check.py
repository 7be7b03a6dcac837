"""A simulation test of the Laplace approximation's accuracy, as in TMB's `checkConsistency`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Count, Vector
from ...core.errors import CannotJudge, InputError
from ...core.parallel import map_blocks
from ...jit.program import program
from ..model.data_dependence import bare_terms_with_data, bind_changeably
from ..model.labels import listing
from ..model.model import Model
from ..model.simulation import Simulator, make_simulator
from ..results.fit import Fit
from .banded import Laplace, marginal
from .sparsity import laplace_at_start

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class LaplaceCheck:
    """The result of `check_laplace`.

    Attributes:
        p_value: The p-value of the hypothesis that the approximation is unbiased.
        bias: By parameter, the approximate `bias`, its Monte Carlo error, and the bias in standard errors.
        failures: Simulations left out because the random effects' mode was not found.
    """

    p_value: float
    bias: pd.DataFrame
    failures: int


def check_laplace(
    model: Model, data: object, fit: Fit, *, replicates: int = 200, seed: int = 0
) -> LaplaceCheck:
    """Simulate from the fit, and test that the marginal score has mean zero, as it must if it is exact.

    The model must give its random effects `process` terms or priors, and take its data through `observe`
    alone.

    Args:
        replicates: How many data sets to simulate.
        seed: The seed of the random numbers. The same seed gives the same result.
    """
    import pandas as pd
    from scipy import stats

    problem = bind_changeably(model, data, fit.estimates)
    if not (problem.effects.slots and fit.converged and fit.observations):
        raise InputError(
            "check_laplace needs a converged fit of a model with random effects and lj.observe terms."
        )
    simulator = make_simulator(problem, new_effects=True)
    if bare := [f"'{name}'" for name in bare_terms_with_data(problem)]:
        raise CannotJudge(
            f"The data in {listing(bare)} cannot be simulated. Write that with lj.observe or lj.process."
        )
    if simulator.caveats:
        raise CannotJudge(simulator.caveats[0])
    layout, x, effects = problem.layout, problem.layout.start, problem.starting_effects()
    errors = layout.pack(fit.std_errors)
    tested = layout.free & (errors > 0)
    names = np.array(layout.names(model.labels))[tested]
    if not 0 < len(names) < replicates - 1:
        raise InputError(
            f"check_laplace needs an estimated parameter, and more than {len(names) + 1} replicates."
        )

    laplace = laplace_at_start(problem.for_refitting(fit.guarded))
    score = _score.start((laplace, simulator, x, effects, jax.random.key(seed)), (np.asarray(0),))
    scores = np.array(
        map_blocks(lambda number: np.asarray(score(np.asarray(number)))[tested], range(replicates))
    )
    scores = scores[np.isfinite(scores).all(1)]
    count, size = scores.shape
    if count <= size + 1:
        raise InputError(
            f"The random effects' mode was found in only {count} simulations. Check what lj.simulate gives."
        )
    mean, spread = scores.mean(0), np.atleast_2d(np.cov(scores.T))
    hotelling = count * mean @ np.linalg.solve(spread, mean) * (count - size) / (size * (count - 1))
    # The scores' covariance estimates the information, so one scoring step gives the bias.
    covariance = np.linalg.inv(spread)
    bias = -covariance @ mean
    table = {
        "bias": bias,
        "monte_carlo_error": np.sqrt(np.diag(covariance) / count),
        "bias_in_std_errors": bias / errors[tested],
    }
    return LaplaceCheck(
        float(stats.f.sf(hotelling, size, count - size)), pd.DataFrame(table, names), replicates - count
    )


@program
def _score(
    laplace: Laplace, simulator: Simulator, x: Vector, effects: Vector, key: jax.Array, replicate: Count
) -> jax.Array:
    """Simulate one data set, and return the gradient of its negative marginal log-likelihood.

    The priors of the fixed effects are left out. The result is NaN if no mode was found.
    """
    effects, observed, drawn = simulator.draw(x, effects, jax.random.fold_in(key, replicate))
    problem = replace(laplace.problem, data=drawn.data, observed=observed)
    found = marginal(Laplace(problem, laplace.structure), x, effects)

    def priors(x: Vector) -> jax.Array:
        terms = problem.at(x, effects).terms
        names = [f"prior:{slot.name}" for slot in problem.layout.slots]
        return sum((terms[name] for name in names if name in terms), jnp.zeros(()))

    return found.gradient - jax.grad(priors)(x) + 0 * found.value
