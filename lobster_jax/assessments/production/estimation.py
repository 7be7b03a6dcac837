"""The production model as a `Model`: its equations, default parameters and sampling coordinates."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Final

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from ...core.arrays import Array, Values
from ...core.errors import InputError, require_known
from ...core.formatting import year_spans
from ...engine.model.model import Model
from ...engine.model.parameter import Changes, Parameter
from ...engine.model.terms import Outcome, Term, early, observe, penalty, process
from ...engine.results.fit import Fit
from ...engine.sampling.coordinates import Coordinate
from ...fisheries.indices import RobustLogNormal
from ...fisheries.production import log_crash_biomass, msy_reference_points, surplus_production
from .data import Data
from .population import Trajectory, biomass_seen, index_sd, log_predicted_indices, trajectory
from .shape import shape_parameter
from .state_space import expected_states, path_of

if TYPE_CHECKING:
    import xarray as xr

USUAL_SHAPE: Final = "schaefer"
USUAL_LIKELIHOOD: Final = "lognormal"
EARLY_EXPLOITATION = 0.4  # The first phase discourages higher exploitation rates,
EARLY_MISFIT = 0.4  # and a larger root mean square of an index's log residuals.
CRASHED = "The catches crash the stock at these estimates, so do not use them. Try a larger K or r to start."


def _robust(log_predicted: Array, sd: Array) -> dist.Distribution:
    return RobustLogNormal(jnp.exp(log_predicted), sd)


Likelihood = Callable[[Array, Array], dist.Distribution]  # Of an index, given its log prediction and SD.
LIKELIHOODS: dict[str, Likelihood] = {"lognormal": dist.LogNormal, "robust": _robust}


@dataclass(frozen=True)
class Production:
    """The model function, for one index likelihood."""

    likelihood: Likelihood

    def __call__(self, p: Values, data: Data) -> Outcome:
        terms: dict[str, Term] = {}
        if "ln_depletion" in p:
            path, expected = path_of(p, data, p["ln_depletion"]), expected_states(p, data, p["ln_depletion"])
            terms["process"] = process("ln_depletion", dist.Normal(expected, p["sigma_process"]))
        else:
            path = trajectory(p, data.catch)
            terms["first_phase"] = early(_implausibility_penalty(p, data, path))
        predictions = log_predicted_indices(p, data, path)
        for (name, index), log_predicted in zip(data.indices.items(), predictions, strict=True):
            distribution = self.likelihood(log_predicted, index_sd(p, data, name))
            terms[name] = observe(distribution, index, years=data.index_years)
        terms["biomass_floor"] = penalty(path.crash, CRASHED, years=data.years)
        return Outcome(terms, lambda: _derived(p, data, path.biomass, path.following))


def _implausibility_penalty(p: Values, data: Data, path: Trajectory) -> jax.Array:
    """Zero for any plausible fit, and otherwise a slope towards one.

    Without it, a start that crashes the stock ends either where the stock barely survives, or where the
    robust likelihood calls every observation an outlier and is flat.
    """
    overfished = jnp.log(jnp.maximum(data.catch / path.biomass / EARLY_EXPLOITATION, 1.0))
    indices = jnp.stack(list(data.indices.values()))
    seen = ~jnp.isnan(indices)
    misfit = jnp.log(jnp.where(seen, indices, 1.0) / _scaled_biomass(data, path)) - p["ln_q"][:, None]
    astray = jnp.maximum(jnp.sum(seen * misfit**2, 1) - seen.sum(1) * EARLY_MISFIT**2, 0.0)
    return 100 * jnp.sum(overfished**2) + 10 * jnp.sum(astray**2 / (1 + astray))


def _scaled_biomass(data: Data, path: Trajectory) -> jax.Array:
    """By index and year, what each would be at a q of one."""
    return data.biomass_scale * jnp.stack([biomass_seen(data, name, path) for name in data.indices])


def _derived(p: Values, data: Data, biomass: jax.Array, following: jax.Array) -> dict[str, jax.Array]:
    bmsy, msy = msy_reference_points(p["r"], p["K"], p["p"])
    production = surplus_production(biomass, p["r"], p["K"], p["p"])
    return {
        "MSY": msy,
        "Bmsy": bmsy,
        "Umsy": msy / bmsy,
        "Bcurrent": biomass[-1],
        "Bnext": following,
        "Bmin": biomass.min(),
        "depletion": biomass[-1] / p["K"],
        "CSP": production[-1],
        "biomass": biomass,
        "production": production,
        "exploitation": data.catch / biomass,
        "B_over_Bmsy": biomass / bmsy,
        "U_over_Umsy": data.catch / biomass * bmsy / msy,
    }


def model(
    data: Data,
    *,
    shape: str = USUAL_SHAPE,
    bmsy_over_k: float | None = None,
    shape_sd: float | None = None,
    likelihood: str = USUAL_LIKELIHOOD,
    extra_sd: bool = True,
    estimate_initial: bool = False,
    process_error: bool = False,
    parameters: Mapping[str, Changes] | None = None,
) -> Model:
    """A production model whose starts and bounds are scaled to `data`, in any units.

    Args:
        shape: "schaefer" (p = 1), "fox" (p = 0) or "pella-tomlinson" (p estimated).
        bmsy_over_k: Fixes the p of a Pella-Tomlinson curve so that Bmsy is this share of K: 0.368 to 0.698.
        shape_sd: Estimates p instead. ln(p + 1) has a normal prior with this SD, centred by `bmsy_over_k`.
        likelihood: "lognormal" or "robust".
        extra_sd: Estimate each index's `sigma`. If false it is 0, and the data's errors are the whole SD.
        estimate_initial: Estimate the first year's biomass, `Binit`, in place of setting it to K.
        process_error: Make biomass a random effect, `ln_depletion`, with a log-scale SD `sigma_process`.
        parameters: Changes to the fields of K, Binit, r, p, ln_q and sigma, such as
            `{"r": {"upper": 1.0}}`. The last two have an element for each index. Naming `initial_depletion`
            adds that parameter: the first year's biomass over K.
    """
    require_known([likelihood], LIKELIHOODS, "index likelihood")
    largest, parameters = data.catch.max(), parameters or {}
    size = Parameter(10 * largest, lower=largest / 10, upper=1e4 * largest)
    ln_q = _catchability(data, size.init)
    declared = {
        "K": size,
        **({"Binit": size} if estimate_initial else {}),
        "r": Parameter(0.4, lower=0.005, upper=2.0),
        "p": shape_parameter(shape, bmsy_over_k, shape_sd, parameters.get("p", {})),
        "ln_q": Parameter(ln_q, lower=ln_q - 15, upper=ln_q + 15, dims="index"),
        "sigma": Parameter(np.full(len(ln_q), 0.3), lower=0.01, upper=3.0, phase=2, dims="index"),
    }
    if not extra_sd:
        if "sigma" in parameters:
            raise InputError("With extra_sd false, sigma is 0. Remove sigma from the parameters.")
        _require_known_errors(data)
        declared["sigma"] = Parameter(np.zeros(len(ln_q)), lower=0.0, fixed=True, dims="index")
    if "initial_depletion" in parameters:
        if estimate_initial:
            raise InputError("estimate_initial and initial_depletion both set the first biomass. Keep one.")
        declared["initial_depletion"] = Parameter(0.9, lower=0.01, upper=2.0)
    state_years = np.append(data.years, data.years[-1] + 1) if data.sees_next_year else data.years
    if process_error:
        declared["sigma_process"] = Parameter(0.1, lower=0.001, upper=1.0, phase=2)
        declared["ln_depletion"] = Parameter(
            np.full(len(state_years), np.log(0.6)),
            random=True,
            dims="state_year" if data.sees_next_year else "year",
        )
    require_known(parameters, declared, "parameter")
    for name, changes in parameters.items():
        declared[name] = declared[name].changed(name, changes)
    if declared["p"].init < 0:
        raise InputError("p is below 0, and this model has no curve that peaks below Fox's. Give 0 or more.")
    coords: dict[str, Iterable[int | str]] = {"year": data.years, "index": list(data.indices)}
    if data.sees_next_year:
        coords["state_year"] = state_years
    yearly = ("biomass", "production", "exploitation", "B_over_Bmsy", "U_over_Umsy")
    return Model(
        Production(LIKELIHOODS[likelihood]),
        declared,
        coords=coords,
        dims=dict.fromkeys(yearly, "year"),
        positive={"MSY", "Bmsy", "Umsy", "Bcurrent", "Bnext", "Bmin", "depletion", *yearly} - {"production"},
        sampling={}
        if process_error
        else {name: measure for name, measure in SAMPLING.items() if name in declared},
    )


def _require_known_errors(data: Data) -> None:
    for name, index in data.indices.items():
        if (exact := ~np.isnan(index) & (data.errors.get(name, 0.0) == 0)).any():
            raise InputError(
                f"With extra_sd false, '{name}' would have no error at all in "
                f"{year_spans(data.index_years[exact])}. Give its errors, or a fixed_error."
            )


def starts(model: Model, data: Data) -> list[dict[str, ArrayLike]]:
    """Starts for `lj.fit(..., start=)`: the model's own, then small fast stocks to large slow ones.

    Args:
        data: What the model was made for, or takes.
    """
    found: list[dict[str, ArrayLike]] = [{}]
    for size, r, p in ((4, 0.8, 2.0), (10, 0.4, 1.0), (25, 0.2, 0.5), (80, 0.1, 0.1)):
        biomass = size * data.catch.max()
        guess = {
            "K": biomass,
            "Binit": biomass,
            "r": r,
            "p": p,
            "ln_q": _catchability(data, biomass),
            "sigma": 0.5,
        }
        found.append(
            {
                name: parameter.nearest_allowed(guess[name])
                for name, parameter in model.parameters.items()
                if name in guess
            }
        )
    return found


def _catchability(data: Data, unfished: float) -> np.ndarray:
    return np.array(
        [np.nanmean(np.log(x / (0.6 * unfished * data.biomass_scale))) for x in data.indices.values()]
    )


def _mean_log_biomass(p: Values, data: Data) -> jax.Array:
    return jnp.mean(jnp.log(trajectory(p, data.catch).biomass))


def _closed_form_ln_q(p: Values, data: Data) -> jax.Array:
    log_indices = jnp.log(jnp.stack(list(data.indices.values())))
    return jnp.nanmean(log_indices - jnp.log(_scaled_biomass(data, trajectory(p, data.catch))), 1)


# Below Bmsy the dynamics are unstable, so K and r lie on a knife-edge beside a crash. Mean log biomass,
# which rises with K, is smooth across it. The logit below the crash biomass unfolds Binit's two arms,
# and measuring it from half of K keeps the lower arm in one place as p changes.
SAMPLING = {
    "K": Coordinate(along=_mean_log_biomass),
    "r": Coordinate(centre=lambda p, data: 0.1 * (1 + p["p"])),
    "Binit": Coordinate(
        centre=lambda p, data: p["K"] / 2,
        upper=lambda p, data: jnp.exp(log_crash_biomass(p["r"], p["K"], p["p"])),
    ),
    "ln_q": Coordinate(centre=_closed_form_ln_q),
}


def observed_production(fit: Fit, data: Data) -> xr.Dataset:
    """From the indices alone: biomass I/q, production B[t+1] - B[t] + C[t], and exploitation C/B.

    Args:
        fit: A `Fit` of the model.
        data: What the model was made for, or takes.
    """
    import xarray as xr

    biomass = (
        np.stack(list(data.indices.values())) / (np.exp(fit.estimates["ln_q"]) * data.biomass_scale)[:, None]
    )
    change, biomass = np.diff(biomass, append=np.nan)[:, : len(data.years)], biomass[:, : len(data.years)]
    series = {"biomass": biomass, "production": change + data.catch, "exploitation": data.catch / biomass}
    return xr.Dataset(
        {name: (("index", "year"), values) for name, values in series.items()},
        {"index": list(data.indices), "year": data.years},
    )
