"""Weights, maturity and M as random fields over years and ages, of which the tables are observations."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import cho_solve, solve_triangular

from ...core.arrays import Array, Values
from ...engine.model.parameter import Parameter
from ...engine.model.terms import Term, observe, process
from ...fisheries.baranov import array_namespace
from ...fisheries.indices import LOG_ROOT_TWO_PI, NormalLogs

LATER_YEARS = 10  # SAM runs each field this far beyond its table.
MAX_BETA_SIZE = 1000
MATURITY_SHRINKAGE = 1 - 1e-6  # Towards one half, since a beta distribution cannot give 0 or 1.


class FieldNames(NamedTuple):
    """SAM's names for the keys and parameters of one field."""

    words: str
    argument: str  # Of `Data`.
    switch: str
    mean_key: str
    error_key: str | None
    effects: str
    smoothness: str
    process_sd: str
    means: str
    error: str


# By the table of `Biology` that each replaces.
FIELDS = {
    "stock_weight": FieldNames(
        "stock weight", "stock_weight", "stockWeightModel", "keyStockWeightMean", "keyStockWeightObsVar",
        "logSW", "logPhiSW", "logSdProcLogSW", "meanLogSW", "logSdLogSW",
    ),
    "catch_weight": FieldNames(
        "catch weight", "catch_weight", "catchWeightModel", "keyCatchWeightMean", "keyCatchWeightObsVar",
        "logCW", "logPhiCW", "logSdProcLogCW", "meanLogCW", "logSdLogCW",
    ),
    "maturity": FieldNames(
        "maturity", "maturity", "matureModel", "keyMatureMean", None,
        "logitMO", "logPhiMO", "logSdProcLogitMO", "meanLogitMO", "logSdMO",
    ),
    "M": FieldNames(
        "natural mortality", "natural_mortality", "mortalityModel", "keyMortalityMean", "keyMortalityObsVar",
        "logNM", "logPhiNM", "logSdProcLogNM", "meanLogNM", "logSdLogNM",
    ),
}  # fmt: skip


class CohortField(dist.Distribution):
    """Normal values by year and age, each drawn towards its neighbours at the same age and in its cohort.

    With x the difference from `loc`, the precision Q / scale^2 is given by

        x'Qx = sum x[t,a]^2 + sum along_age[a] (x[t+1,a] - x[t,a])^2
               + along_cohort sum (x[t+1,a+1] - x[t,a])^2
    """

    support = dist.constraints.independent(dist.constraints.real, 2)
    pytree_data_fields = ("loc", "scale", "along_age", "along_cohort")
    is_gaussian = True

    def __init__(self, loc: jax.Array, scale: Array, along_age: jax.Array, along_cohort: Array) -> None:
        self.loc, self.scale, self.along_age, self.along_cohort = loc, scale, along_age, along_cohort
        super().__init__((), loc.shape)

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        x = (value - self.loc) / self.scale
        squares = (
            jnp.sum(x**2)
            + jnp.sum(self.along_age * (x[1:] - x[:-1]) ** 2)
            + self.along_cohort * jnp.sum((x[1:, 1:] - x[:-1, :-1]) ** 2)
        )
        half_log_determinant = jnp.sum(jnp.log(jnp.diagonal(self._roots_by_year(), axis1=1, axis2=2)))
        return half_log_determinant - squares / 2 - x.size * (jnp.log(self.scale) + LOG_ROOT_TWO_PI)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        roots, coupling = self._roots_by_year(), self._coupling()

        def year_before(later: jax.Array, year: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            root, noise = year
            x = cho_solve((root, True), coupling @ later) + solve_triangular(root.T, noise)
            return x, x

        def from_noise(noise: jax.Array) -> jax.Array:
            return jax.lax.scan(year_before, jnp.zeros(len(coupling)), (roots, noise), reverse=True)[1]

        draws = jax.random.normal(key, self.shape(sample_shape))
        return self.loc + self.scale * jnp.vectorize(from_noise, signature="(t,a)->(t,a)")(draws)

    def _coupling(self) -> jax.Array:
        """Minus the block of Q between one year, in the rows, and the next."""
        return jnp.diag(self.along_age) + self.along_cohort * np.eye(len(self.along_age), k=1)

    def _roots_by_year(self) -> jax.Array:
        """The diagonal blocks of the Cholesky factor of Q, which is block tridiagonal."""
        coupling, rows = self._coupling(), np.arange(len(self.loc))[:, None]
        diagonals = 1 + (rows < rows.max()) * coupling.sum(1) + (rows > 0) * coupling.sum(0)

        def next_year(explained: jax.Array, diagonal: jax.Array) -> tuple[jax.Array, jax.Array]:
            root = jnp.linalg.cholesky(jnp.diag(diagonal) - explained)
            carried = solve_triangular(root, coupling, lower=True)
            return carried.T @ carried, root

        return jax.lax.scan(next_year, jnp.zeros_like(coupling), diagonals)[1]


class Field(eqx.Module):
    """One modelled table. `values` are its observations by year and age, with NaN for none.

    Maturity is modelled on the logit scale, and the others on the log scale. The keys are by age.
    """

    years: np.ndarray
    values: np.ndarray
    table: str = eqx.field(static=True)
    later_years: int = eqx.field(static=True)
    mean_key: tuple[int, ...] = eqx.field(static=True)
    error_key: tuple[int, ...] = eqx.field(static=True)
    smooths_oldest_age: bool = eqx.field(static=True)

    @property
    def names(self) -> FieldNames:
        return FIELDS[self.table]

    @property
    def all_years(self) -> np.ndarray:
        return self.years[0] + np.arange(len(self.years) + self.later_years)

    @property
    def observed_term(self) -> str:
        return f"observed_{self.table}"

    def natural(self, effects: Array) -> Array:
        """The weights, maturity or M that these values of the random effects stand for."""
        xp = array_namespace(effects)
        return (1 + xp.tanh(effects / 2)) / 2 if self.table == "maturity" else xp.exp(effects)

    def terms(self, p: Values) -> dict[str, Term]:
        names, effects = self.names, p[self.names.effects]
        smoothness, ages = jnp.exp(p[names.smoothness]), np.arange(len(self.mean_key))
        along_age = smoothness[0] + smoothness[-1] * (self.smooths_oldest_age & (ages == ages[-1]))
        means = jnp.broadcast_to(p[names.means][np.array(self.mean_key)], effects.shape)
        field = CohortField(means, jnp.exp(p[names.process_sd]), along_age, smoothness[1])

        seen, error = effects[: len(self.years)], p[names.error]
        if self.table == "maturity":
            size = MAX_BETA_SIZE * jax.nn.sigmoid(error[0])
            distribution = dist.Beta(size * jax.nn.sigmoid(seen), size * jax.nn.sigmoid(-seen))
            values = 0.5 + MATURITY_SHRINKAGE * (self.values - 0.5)
        else:
            distribution, values = NormalLogs(seen, jnp.exp(error[np.array(self.error_key)])), self.values
        return {
            f"{self.table}_process": process(names.effects, field),
            self.observed_term: observe(distribution, values, years=self.years),
        }

    def parameters(self) -> Mapping[str, Parameter]:
        """Started from the table."""
        if self.table == "maturity":
            shares = np.clip(self.values, 0.005, 0.995)
            observed, first_error = np.log(shares / (1 - shares)), -3.0
        else:
            observed, first_error = np.log(self.values), -2.0
        by_age, names = mean_by_age(observed), self.names
        observed = np.pad(observed, ((0, self.later_years), (0, 0)), constant_values=np.nan)
        mean_key, error_key = np.array(self.mean_key), np.array(self.error_key)
        ages_in_mean, ages_in_error = np.bincount(mean_key), np.bincount(error_key)
        return {
            names.smoothness: Parameter(np.ones(3 if self.smooths_oldest_age else 2)),
            names.process_sd: Parameter(0.0 if self.table == "maturity" else -1.0),
            names.means: Parameter(
                np.bincount(mean_key, by_age) / np.maximum(ages_in_mean, 1), fixed=ages_in_mean == 0
            ),
            names.error: Parameter(np.full(len(ages_in_error), first_error), fixed=ages_in_error == 0),
            names.effects: Parameter(
                np.where(np.isnan(observed), by_age, observed),
                random=True,
                dims=(f"year_of_{names.effects}", "age"),
            ),
        }


def mean_by_age(table: np.ndarray) -> np.ndarray:
    """Over the years that have a value. An age with none takes those of the nearest ages."""
    ages, seen = np.arange(table.shape[1]), np.isfinite(table).any(0)
    return np.interp(ages, ages[seen], np.nanmean(table[:, seen], 0))
