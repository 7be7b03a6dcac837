"""The spatial model as a `Model`: its likelihood, what it reports, and its default parameters."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ...core.arrays import Array, ByYearAndArea, Values
from ...engine.model.model import Model
from ...engine.model.parameter import Changes, Parameter
from ...engine.model.terms import Assumption, Outcome, Term, observe, penalty, process
from ...fisheries.compositions import AdjustedLogisticNormal, PuntKennedy, padded, shares
from ...fisheries.growth import class_means
from ...fisheries.indices import LogNormalKernel
from ...fisheries.priors import LogGamma
from .data import SEXES, Data
from .population import History, asymptotic_length, maximum_sustainable_yield, reconstruct

CAPPED = (
    "The catches need an F over 0.75, or nearly all of some age, so do not use this fit. "
    "Try a larger K to start."
)


def spatial(p: Values, data: Data) -> Outcome:
    history, terms = reconstruct(p, data), dict[str, Term]()
    ln_predicted, ln_q, sigma = cpue_fit(p, history, data)
    by_area = zip(data.areas, jnp.unstack(ln_predicted, axis=1), jnp.unstack(sigma), strict=True)
    for i, (area, ln_cpue, spread) in enumerate(by_area):
        distribution, name = LogNormalKernel(ln_cpue, spread), f"cpue_{area}"
        terms[name] = observe(distribution, data.cpue[:, i], years=data.years, weight=data.weights[name])

    caught = _caught(p, history, data)
    for place, (name, (proportions, labels, is_padded)) in enumerate(data.compositions.items()):
        if name == "packs":  # A tiny F keeps the shares defined in a closed year.
            numbers = jnp.sum(caught[..., -len(labels) :] * (history.F[..., None] + 1e-12), 1)
        else:
            numbers = caught[:, data.areas.index(name.removeprefix("lengths_")), : len(labels)]
        fitted: dist.Distribution
        if data.likelihood == "punt-kennedy":
            fitted = PuntKennedy.fitted_to(shares(numbers), proportions)
        else:
            predicted = padded(shares(numbers)) if is_padded else shares(numbers)
            fitted = AdjustedLogisticNormal(predicted, p["composition_sigma"][place])
        terms[name] = observe(fitted, proportions, years=data.years, weight=data.weights[name])

    terms |= _recruitment_terms(p, data)
    if "selectivity_deviations" in p:
        scaled = p["selectivity_deviations"] / data.gear.sigma[None, None, None]
        terms["selectivity"] = Assumption(data.gear.form.penalty(scaled))
    terms["growth"] = Assumption(_growth_term(p, history, data))
    terms["F_cap"] = penalty(history.penalty, CAPPED, years=data.years)
    return Outcome(terms, lambda: _derived(p, data, history) | {"q": jnp.exp(ln_q), "cpue_sigma": sigma})


def _recruitment_terms(p: Values, data: Data) -> dict[str, Term]:
    given, terms = data.recruiting, dict[str, Term]()
    if given.random:
        terms["recruitment"] = process("deviations", LogGamma(p["sigma_R"]))
        if given.split:
            terms["split"] = process("split_deviations", LogGamma(p["split_sigma"]))
        return terms
    # (37), with the first deviation from its stationary distribution.
    later = (p["deviations"][1:] - given.rho * p["deviations"][:-1]) / jnp.sqrt(1 - given.rho**2)
    terms["recruitment"] = (jnp.append(p["deviations"][0], later) / given.sigma) ** 2 / 2
    if given.split:
        terms["split"] = (p["split_deviations"] / given.split_sigma) ** 2 / 2
    return terms


def _caught(p: Values, history: History, data: Data) -> jax.Array:
    """(22) and (23): numbers caught for an F of one, by year, area and group."""
    if "selectivity_deviations" in p:
        key = jnp.diff(history.below, prepend=0.0, append=1.0)
        at_length = jnp.einsum("yasg,asgl->yasl", history.numbers, key) * history.at_length
        return jnp.einsum("yasl,aslk->yak", at_length, data.pooling)
    by_age = class_means(history.below, history.at_length[0, ..., None] * data.pooling)
    return jnp.einsum("yasg,asgk->yak", history.numbers, by_age)


class CpueFit(NamedTuple):
    ln_predicted: ByYearAndArea
    ln_q: jax.Array  # By area, in closed form (33),
    sigma: jax.Array  # as this is (32).


def cpue_fit(p: Values, history: History, data: Data) -> CpueFit:
    ln_available = jnp.log(history.exploitable) - p["saturation"][None] * data.crowding
    seen = ~jnp.isnan(data.cpue)
    ln_ratios = jnp.log(jnp.where(seen, data.cpue, 1.0)) - ln_available
    weights = seen / seen.sum(0, keepdims=True)
    ln_q = jnp.sum(weights * ln_ratios, 0, keepdims=True)
    return CpueFit(ln_q + ln_available, ln_q[0], jnp.sqrt(jnp.sum(weights * (ln_ratios - ln_q) ** 2, 0)))


def _growth_term(p: Values, history: History, data: Data) -> jax.Array:
    """The penalties (36) on growth, its multivariate prior, and the penalty on a contrast between areas."""
    priors, given = data.priors, data.growth._asdict() | {"Linf_change": jnp.zeros(())}
    ratios = jnp.append(history.Linf / asymptotic_length(given), p["kappa"] / given["kappa"]) - 1
    t0 = (p["t0"] - given["t0"]) / jnp.where(given["t0"] == 0, 1.0, given["t0"])
    away = (
        priors.listed @ jnp.append(jnp.array([p["g75"], p["kappa"], p["dg_male"]]), p["dg_area"])
        - priors.mean
    )
    contrast = priors.weight * (priors.contrast @ p["dg_area"] - priors.target) ** 2
    return (
        priors.precision * (ratios @ ratios + t0**2) / 2
        + priors.constant
        + away @ priors.inverse @ away / 2
        + contrast
    )


def _derived(p: Values, data: Data, history: History) -> dict[str, Array]:
    spawning = jnp.sum(history.numbers * history.stock.spawning[None], (1, 2, 3))
    total = history.exploitable.sum(1)
    unfished = history.stock.exploitable(history.unfished, history.at_age[0])
    sustainable, peak_rate = maximum_sustainable_yield(history)
    return {
        "Bcurrent": spawning[data.status],
        "depletion": spawning[data.status] / p["K"],
        "Bexp": total[data.status],
        "Bexp_depletion": total[data.status] / unfished.sum(),
        "MSY": sustainable.catch,
        "Bmsy": sustainable.biomass,
        "Umsy": sustainable.rate,
        "peak_Umsy": peak_rate,
        "exploitation": data.catch.sum(1) / total,
        "share": jax.nn.softmax(p["ln_share"]),
        "Linf": history.Linf,
        "spawning_biomass": spawning,
        "exploitable_biomass": total,
        "recruits": history.numbers[:, :, 0, 0].sum(1),
        "exploitable_by_area": history.exploitable,
        "F": history.F,
        "selectivity": history.at_length[data.status],
    }


def _deviation_sd(start: Array) -> Parameter:
    """The SD of random deviations, with the boundary-avoiding prior of Chung and others (2013).

    Its density is nearly in proportion to the SD, so it states no value. Without it weak data can put the SD
    at zero, and every interval then leaves out the deviations.
    """
    return Parameter(start, lower=0.01, upper=5.0, prior=dist.Gamma(2.0, 0.01), phase=2)


def model(data: Data, *, parameters: Mapping[str, Changes] | None = None) -> Model:
    """The model for `data`. `parameters` changes the defaults, as in `{"h": {"fixed": True}}`."""
    areas, growth, given, gear, priors = len(data.areas), data.growth, data.recruiting, data.gear, data.priors
    total, penalised, multivariate = data.catch.sum(), bool(priors.precision), bool(priors.inverse.any())
    fixed_shares = np.isfinite(given.shares)
    ln_share = np.log(np.where(fixed_shares, given.shares, data.catch.sum(0) + total / 1000))
    declared = {
        "K": Parameter(total / 3, lower=total / 1000, upper=100 * total),
        "h": Parameter(0.8, lower=0.2, upper=1.0, prior=dist.TruncatedNormal(0.95, 0.2, high=1.0), phase=2),
        "M": Parameter(growth.M, lower=0.0, fixed=True),
        **gear.form.parameters(areas, gear.mixed),
        "female_catchability": Parameter(np.ones(areas), lower=0.0, upper=3.0, dims="area"),
        "length_cv": Parameter(0.1, lower=0.01, upper=1.0, phase=2),
        "ln_share": Parameter(
            ln_share - ln_share[-1], fixed=fixed_shares | (np.arange(areas) == areas - 1), dims="area"
        ),
        "g75": Parameter(growth.g75, fixed=not multivariate, phase=2),
        "kappa": Parameter(growth.kappa, lower=0.0, fixed=not (multivariate or penalised), phase=2),
        "t0": Parameter(growth.t0, upper=0.0, fixed=not (penalised and growth.t0), phase=2),
        "dg_male": Parameter(growth.dg_male, fixed=not multivariate, phase=2),
        "dg_area": Parameter(
            growth.dg_area, fixed=~(multivariate & priors.listed[:, 3:].any(0)), phase=2, dims="area"
        ),
        "Linf_change": Parameter(np.zeros((areas, 2)), fixed=not penalised, phase=2, dims=("area", "sex")),
        "saturation": Parameter(
            np.zeros(areas), lower=0.0, upper=1.0, fixed=~data.crowding.any(0), phase=2, dims="area"
        ),
        "deviations": Parameter(
            np.zeros(given.estimated),
            lower=-np.inf if given.random else -5,
            upper=np.inf if given.random else 5,
            random=given.random,
            sum_to_zero=given.zero_sum,
            phase=2,
            dims="recruit_year",
        ),
    }
    coords: dict[str, Iterable[object]] = {
        "year": data.years,
        "area": data.areas,
        "sex": SEXES,
        "length": gear.lengths.ravel(),
    }
    coords |= {"recruit_year": data.years[1 : 1 + given.estimated], "split_year": data.years[: given.split]}
    if given.split:
        declared["split_deviations"] = Parameter(
            np.zeros((given.split, areas)), random=given.random, phase=2, dims=("split_year", "area")
        )
    if given.random:
        declared["sigma_R"] = _deviation_sd(given.sigma)
    if given.random and given.split:
        declared["split_sigma"] = _deviation_sd(given.split_sigma)
    if data.likelihood == "logistic-normal" and data.compositions:
        coords["composition"] = list(data.compositions)
        is_unused = [not data.weights[name] for name in data.compositions]
        declared["composition_sigma"] = Parameter(
            np.full(len(is_unused), 0.2), lower=1e-3, upper=5.0, fixed=is_unused, phase=2, dims="composition"
        )
    if periods := gear.period.shape[1] - 1:
        coords |= {"period": data.years[gear.period.argmax(0)[1:]], "kind": gear.form.kinds}
        shape, dims = (periods, areas, 2, len(gear.form.kinds)), ("period", "area", "sex", "kind")
        declared["selectivity_deviations"] = Parameter(
            np.zeros(shape), fixed=~gear.varying[:, None, None], phase=2, dims=dims
        )
    yearly = ("spawning_biomass", "exploitable_biomass", "recruits", "exploitation")
    axes: dict[str, str | tuple[str, ...]] = dict.fromkeys(
        [*yearly, *(f"cpue_{area}" for area in data.areas)], "year"
    )
    axes |= dict.fromkeys(("share", "q", "cpue_sigma"), "area") | dict.fromkeys(
        ("exploitable_by_area", "F"), ("year", "area")
    )
    axes |= {"Linf": ("area", "sex"), "selectivity": ("area", "sex", "length")}
    coords |= {f"{name}_class": found.labels for name, found in data.compositions.items()}
    axes |= {name: ("year", f"{name}_class") for name in data.compositions}
    positive = (
        "Bcurrent",
        "depletion",
        "Bexp",
        "Bexp_depletion",
        "exploitable_by_area",
        "F",
        "MSY",
        "Bmsy",
        "Umsy",
        *yearly,
    )
    return Model(spatial, declared, coords=coords, dims=axes, positive=positive).changed(parameters or {})
