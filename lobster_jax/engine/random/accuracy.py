"""How accurate the Laplace approximation is, judged by simulation as in TMB's `checkConsistency`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from ...core.errors import InputError
from ...core.parallel import map_blocks
from ..model import Model
from ..result import Fit
from ..simulation import check_processes, draw
from ..solving import at_fit
from .laplace import Laplace, marginal

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class LaplaceCheck:
    """The result of `check_laplace`.

    Attributes:
        p_value: For the hypothesis that the approximation is unbiased.
        bias: By parameter, the approximate `bias`, its Monte Carlo error, and the bias in standard errors.
        failures: Simulations left out because the random effects' mode was not found.
    """

    p_value: float
    bias: pd.DataFrame
    failures: int


def check_laplace(model: Model, data: Any, fit: Fit, *, replicates: int = 200, seed: int = 0) -> LaplaceCheck:
    """Simulate from the fit, and test that the marginal score has mean zero, as it must if it is exact.

    The model must give its random effects `process` terms or priors, and take its data through `observe`
    alone.
    """
    import pandas as pd
    from scipy import stats

    laplace, x, effects = at_fit(model, data, fit)
    if not (isinstance(laplace, Laplace) and fit.converged and fit.observations):
        raise InputError(
            "check_laplace needs a converged fit of a model with random effects and lj.observe terms."
        )
    layout = laplace.problem.layout
    check_processes(laplace.problem, x, effects)
    errors = layout.pack(fit.std_errors)
    tested = layout.free & (errors > 0)
    names = np.array(layout.names(model.labels))[tested]
    if not 0 < len(names) < replicates - 1:
        raise InputError(
            f"check_laplace needs an estimated parameter, and more than {len(names) + 1} replicates."
        )

    def score(replicate: int) -> np.ndarray:
        return np.asarray(_score(laplace, x, effects, jax.random.key(seed), np.asarray(replicate)))[tested]

    scores = np.array([score(0), *map_blocks(score, range(1, replicates))])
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


@eqx.filter_jit
def _score(laplace: Laplace, x: Any, effects: Any, key: jax.Array, replicate: Any) -> jax.Array:
    problem = laplace.problem
    effects, observed = draw(problem, x, effects, jax.random.fold_in(key, replicate), True)
    value, gradient, _ = marginal(Laplace(replace(problem, observed=observed), laplace.structure), x, effects)

    def priors(x: jax.Array) -> Any:
        return sum(
            (slot.prior_term(slot.unpack(x)) for slot in problem.layout.slots if slot.prior is not None), 0.0
        )

    return gradient - jax.grad(priors)(x) + 0 * value
