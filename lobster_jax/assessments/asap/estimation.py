"""ASAP as a `Model`: its objective, and what it reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ...core.arrays import Array, Values
from ...core.errors import InputError, require_known
from ...engine.model.model import Model
from ...engine.model.parameter import Changes
from ...engine.model.terms import Assumption, ObservedTerm, Outcome, Term, early, observe, penalty, process
from ...fisheries.baranov import age_one_year, caught, survivorship
from ...fisheries.compositions import DirichletMultinomial, LogisticNormal, MultinomialKernel, padded
from ...fisheries.indices import LOG_ROOT_TWO_PI, LogNormalKernel
from .arrays import SMALL_CATCH, Composition, ElementSettings
from .data import Data
from .parameters import compositions_of, declared, labels
from .population import (
    History,
    catchabilities,
    fbar,
    reconstruct,
    reference_points,
    seen_by_indices,
    selectivities,
)

Likelihood = Literal["multinomial", "dirichlet-multinomial", "logistic-normal"]
MIN_SHARE = 1e-15
USUAL_SPR = 0.4
TOO_HIGH = (
    "Some fleet's F is held down by its maximum, so do not use this fit. Check the catches, or raise it."
)


@dataclass(frozen=True)
class Asap:
    """The model function, for one likelihood of compositions and one share of unfished SSB per recruit."""

    likelihood: Likelihood
    spr: float

    def __call__(self, p: Values, data: Data) -> Outcome:
        history = reconstruct(p, data)
        terms: dict[str, Term] = {}
        # All the removals and indices are worked out together, which leaves far less to compile.
        parts = [
            (place, part)
            for place, fleet in enumerate(data.fleets)
            for part in (fleet.landings, fleet.discards)
            if part
        ]
        shares = jnp.stack([part.share for _, part in parts])
        counted = jnp.stack([data.fleets[place].counted for place, _ in parts])[:, None]
        fleet_F = history.fleet_F[np.array([place for place, _ in parts])]
        removed, seen = (
            caught(history.numbers, fleet_F * shares, history.Z) * counted,
            seen_by_indices(p, data, history),
        )
        ln_totals = jnp.log(
            jnp.sum(removed * jnp.stack([part.fish_weight for _, part in parts]), 2) + SMALL_CATCH
        )
        ln_indices = jnp.log(jnp.sum(seen * _stacked([s.unit for s in data.surveys], data), 2))
        for (_, part), ln_total in zip(parts, jnp.unstack(ln_totals), strict=True):
            if part.is_fitted:
                distribution = LogNormalKernel(ln_total, part.sd)
                terms[part.name] = observe(distribution, part.total, years=data.years, weight=part.weight)
        for place, (survey, ln_index) in enumerate(zip(data.surveys, jnp.unstack(ln_indices), strict=True)):
            distribution = LogNormalKernel(ln_index, index_sd(p, data, place))
            terms[survey.name] = observe(distribution, survey.values, years=data.years, weight=survey.weight)

        at_age = jnp.concatenate([removed, seen * _stacked([s.composition_unit for s in data.surveys], data)])
        names = [*(part.name for _, part in parts), *(survey.name for survey in data.surveys)]
        samples = compositions_of(data)
        predicted = _proportions(at_age, [samples.get(name) for name in names])
        for place, (name, sample) in enumerate(samples.items()):
            terms[f"{name}_ages"] = self._composition(
                p, place, sample, predicted[names.index(name)], data.years
            )

        terms |= _recruitment(p, data, history) | _penalties(p, data, history)
        if data.with_constants:
            terms["constants"] = Assumption(_constants(p, data, self.likelihood == "multinomial"))
        excess = jnp.maximum(history.fleet_F.max(-1) - data.highest_F, 0.0)
        terms["large_F"] = penalty(1000 * jnp.sum(excess**2, 0), TOO_HIGH, years=data.years)
        terms["first_phases"] = early(jnp.log(history.F.mean() / data.M.mean()) ** 2)
        return Outcome(terms, lambda: _derived(p, data, history, self.spr))

    def _composition(
        self, p: Values, place: int, sample: Composition, predicted: jax.Array, years: Array
    ) -> ObservedTerm:
        observed: Array = sample.proportions
        predicted = predicted[:, sample.first_age - 1 :][:, : observed.shape[1]]
        if self.likelihood == "multinomial":
            return observe(MultinomialKernel(predicted, sample.size), observed, years=years)
        if self.likelihood == "dirichlet-multinomial":
            return observe(
                DirichletMultinomial(predicted, sample.size, p["theta"][place]), observed, years=years
            )
        if sample.has_zeros:
            predicted, observed = jnp.asarray(padded(predicted)), padded(observed)
        sampled = ~jnp.isnan(sample.proportions[:, 0])
        relative_size = sample.size * sampled.sum() / jnp.sum(sample.size * sampled)
        distribution = LogisticNormal(predicted, p["composition_sd"][place] / jnp.sqrt(relative_size))
        return observe(distribution, observed, years=years)


def _stacked(tables: Sequence[Array], data: Data) -> jax.Array:
    return jnp.stack([jnp.broadcast_to(table, data.M.shape) for table in tables])


def _proportions(at_age: jax.Array, samples: Sequence[Composition | None]) -> tuple[jax.Array, ...]:
    """For each gear, by year and age: the shares among the ages that its sample covers."""
    is_covered = np.ones((len(samples), 1, at_age.shape[2]), bool)
    for row, sample in zip(is_covered, samples, strict=True):
        if sample is not None:
            place = np.arange(at_age.shape[2]) - (sample.first_age - 1)
            row[:] = (place >= 0) & (place < sample.proportions.shape[1])
    totals = jnp.sum(at_age * is_covered, 2, keepdims=True)
    return jnp.unstack(jnp.maximum(at_age / jnp.where(totals > 0, totals, 1.0), MIN_SHARE))


def index_sd(p: Values, data: Data, place: int) -> Array:
    survey = data.surveys[place]
    return jnp.sqrt(survey.sd**2 + p["index_extra_sd"][place] ** 2) if survey.has_extra_sd else survey.sd


def _deviance(error: Array, sd: Array) -> jax.Array:
    return jnp.log(sd) + (error / sd) ** 2 / 2


def _recruitment(p: Values, data: Data, history: History) -> dict[str, Term]:
    if "sigma_R" in p:
        return {"recruitment": process("log_recruit_devs", dist.Normal(0.0, p["sigma_R"]))}
    given = data.elements["log_recruit_devs"]
    each = _deviance(p["log_recruit_devs"], given.sd)
    if data.with_constants:
        each += LOG_ROOT_TWO_PI + jnp.log(history.expected_recruits)
    return {"recruitment": Assumption(given.weight @ each)}


def _penalties(p: Values, data: Data, history: History) -> dict[str, Term]:
    """On parameters that stray from their starts, and on the steps of random walks."""
    constant = LOG_ROOT_TWO_PI if data.with_constants else 0.0

    def about_start(name: str, is_logarithm: bool) -> jax.Array:
        given, values = data.elements[name], jnp.ravel(p.get(name, jnp.zeros(0)))
        ln_start = jnp.log(jnp.where(given.weight > 0, given.start, 1.0))
        ln_value = values if is_logarithm else jnp.log(jnp.where(given.weight > 0, values, 1.0))
        each = _deviance(ln_value - ln_start, given.sd)
        return given.weight @ (each + constant + ln_start if data.with_constants else each)

    def walk(given: ElementSettings, squares: jax.Array) -> jax.Array:
        return given.weight @ (constant + jnp.log(given.sd) + squares / (2 * given.sd**2))

    found = {
        "selectivity": about_start("sel_params", False) + about_start("index_sel_params", False),
        "first_F": about_start("log_Fmult_year1", True),
        "first_q": about_start("log_q_year1", True),
        "stock_recruit": about_start("log_SR_scaler", True) + about_start("SR_steepness", False),
        "F_steps": walk(data.elements["log_Fmult_devs"], jnp.sum(p["log_Fmult_devs"] ** 2, 1)),
    }
    if "log_q_devs" in p:
        ends = jnp.cumsum(jnp.stack([survey.steps[-1] for survey in data.surveys]))
        so_far = jnp.append(0.0, jnp.cumsum(p["log_q_devs"] ** 2))[ends]
        found["q_steps"] = walk(data.elements["log_q_devs"], jnp.diff(so_far, prepend=0.0))
    if data.first_year != "unfished":
        given = data.elements["log_N_year1_devs"]
        in_equilibrium = history.expected_recruits[0] * survivorship(history.Z[0])
        ln_expected = jnp.log(given.start if data.first_year == "starts" else in_equilibrium)
        squares = jnp.sum((jnp.log(history.numbers[0]) - ln_expected) ** 2, keepdims=True)
        once = ElementSettings._make(field[-1:] for field in given)
        found["first_numbers"] = walk(once, squares) + once.weight[0] * ln_expected.sum()
    return {name: Assumption(value) for name, value in found.items()}


def _constants(p: Values, data: Data, is_multinomial: bool) -> jax.Array:
    """Those of the data alone, as ASAP counts them: for discards, only the last positive year's."""
    total = jnp.zeros(())
    for survey in data.surveys:
        total += survey.weight * jnp.nansum(LOG_ROOT_TWO_PI + jnp.log(survey.values))
    for fleet in data.fleets:
        for part in filter(None, (fleet.landings, fleet.discards)):
            counted = part.total > SMALL_CATCH
            if part is fleet.discards:
                counted &= jnp.cumsum(counted[::-1])[::-1] == 1
            logs = jnp.log(jnp.where(counted, part.total - SMALL_CATCH, 1.0))
            total += part.weight * jnp.sum(counted * (LOG_ROOT_TWO_PI + logs))
    if is_multinomial:
        total += data.composition_constant
    return total


def _derived(p: Values, data: Data, history: History, spr: float) -> dict[str, Array]:
    pressure, points = fbar(history, data), reference_points(history, data, spr)
    landed = [
        history.removed(k, f.landings) * f.counted * f.landings.fish_weight for k, f in enumerate(data.fleets)
    ]
    survivors = history.numbers[-1] * jnp.exp(-history.Z[-1])
    return {
        "Bcurrent": history.ssb[-1],
        "Fcurrent": pressure[-1],
        "depletion": history.ssb[-1] / history.curve.S0,
        "S0": history.curve.S0,
        "R0": history.curve.R0,
        **points,
        "SSB": history.ssb,
        "recruits": history.numbers[:, 0],
        "Fbar": pressure,
        "TSB": jnp.sum(history.numbers * data.january_weight, 1),
        "catch": jnp.sum(jnp.stack(landed), (0, 2)),
        "next_numbers": age_one_year(survivors, jnp.asarray(history.curve.recruits(history.ssb[-1]))),
        "index_at_age": catchabilities(p, data)[:, -1],
        "block_selectivity": selectivities(data.blocks, p["sel_params"], data.ages),
    }


def model(
    data: Data,
    *,
    random_recruitment: bool = False,
    compositions: Likelihood = "multinomial",
    spr: float = USUAL_SPR,
    parameters: Mapping[str, Changes] | None = None,
) -> Model:
    """The model for `data`, with ASAP's parameters under ASAP's names.

    Args:
        random_recruitment: Integrate out the recruitment deviations, and estimate their SD, `sigma_R`.
        compositions: "multinomial", as in ASAP. "dirichlet-multinomial" estimates each data set's `theta`,
            and so its effective size. "logistic-normal" estimates each one's `composition_sd`.
        spr: The share of unfished SSB per recruit that defines `F_spr`.
        parameters: Changes to their fields, such as `{"SR_steepness": {"fixed": False}}`.
    """
    require_known([compositions], get_args(Likelihood), "likelihood for compositions called")
    if not 0 < spr < 1:
        raise InputError(f"spr is {spr:g}. Give a share between 0 and 1, such as 0.4.")
    coords, dims = labels(data)
    positive = [
        "Bcurrent",
        "Fcurrent",
        "depletion",
        "S0",
        "R0",
        "MSY",
        "Bmsy",
        "Fmsy",
        "F_spr",
        "B_spr",
        "yield_spr",
    ]
    positive += ["SSB", "recruits", "Fbar", "TSB", "catch", "next_numbers"]
    if data.all_catch_weight is not None:
        positive += ["projected_Fmsy", "projected_F_spr"]
    return Model(
        Asap(compositions, spr),
        declared(data, random_recruitment, compositions),
        coords=coords,
        dims=dims,
        positive=positive,
    ).changed(parameters or {})
