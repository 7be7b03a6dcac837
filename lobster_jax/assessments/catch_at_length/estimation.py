"""The catch-at-length model as a `Model`: its likelihood, what it reports, and its default parameters."""

from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from ...core.arrays import Array, Values
from ...core.errors import require_known
from ...engine.model.model import Model
from ...engine.model.parameter import Changes, Parameter
from ...engine.model.terms import Outcome, Term, observe, penalty, process
from ...fisheries import compositions
from ...fisheries.growth import von_bertalanffy
from ...fisheries.indices import LogNormalKernel, closed_form_ln_q
from .data import FISHERY, Data, Gear
from .population import History, maximum_sustainable_yield, reconstruct, replacement_yield

CAPPED = "The catches need more than 90% of some age class, so do not use this fit. Try a larger K to start."
FIRST_LN_SELECTIVITY = -0.3  # Inside its bound of 0, where it is capped.
CURVE = np.linspace(0, 1.2, 25).round(2)  # Fractions of K at which the stock-recruit curve is reported.


def catch_at_length(p: Values, data: Data) -> Outcome:
    history, terms = reconstruct(p, data), dict[str, Term]()
    for name, index in data.indices.items():
        biomass, q = surveyed(name, p, history, data)
        terms[name] = observe(
            LogNormalKernel(jnp.log(q * biomass), index_sd(name, p, data)), index.values, years=data.years
        )
    for name, gear in data.gears.items():
        if gear.pooling is not None and gear.proportions is not None:
            numbers = history.numbers if name == FISHERY else history.present(data.indices[name].time)
            at_length = (numbers @ history.key) * (
                gear.block @ history.selections[name].at_length
            )  # (B21), (B23)
            distribution = _composition(
                gear, compositions.shares(at_length @ gear.pooling), p.get(f"{name}_theta")
            )
            terms[f"{name}_lengths"] = observe(
                distribution, gear.proportions, years=data.years, weight=gear.weight
            )
    if data.random_recruitment:
        terms["recruitment"] = process("deviations", dist.Normal(0.0, p["sigma_R"]))
    else:
        terms["recruitment"] = (
            p["deviations"] / jnp.where(p["sigma_R"] > 0, p["sigma_R"], 1.0)
        ) ** 2 / 2  # (B24)
    terms["harvest_cap"] = penalty(history.penalty, CAPPED, years=data.years)
    return Outcome(terms, lambda: _derived(p, data, history))


def index_sd(name: str, p: Values, data: Data) -> Array:
    index = data.indices[name]
    return jnp.sqrt(index.sigma**2 + p[f"{name}_extra_sd"] ** 2) if index.has_extra_sd else index.sigma


def surveyed(name: str, p: Values, history: History, data: Data) -> tuple[jax.Array, jax.Array]:
    """The biomass that a survey sees each year (B10), and its catchability (B19)."""
    index = data.indices[name]
    biomass = history.present(index.time) @ history.selections[name].weight[0]
    return biomass, jnp.where(
        jnp.isnan(index.q), jnp.exp(closed_form_ln_q(index.values, biomass, index_sd(name, p, data))), index.q
    )


def _composition(gear: Gear, predicted: jax.Array, theta: jax.Array | None) -> dist.Distribution:
    assert gear.proportions is not None
    if gear.likelihood == "punt-kennedy":
        return compositions.PuntKennedy.fitted_to(predicted, gear.proportions)
    if theta is None:
        return compositions.Multinomial(predicted, gear.sample_size)
    return compositions.DirichletMultinomial(predicted, gear.sample_size, theta)


def _derived(p: Values, data: Data, history: History) -> dict[str, Array]:
    stock, (msy, bmsy, umsy) = history.stock, maximum_sustainable_yield(history, data)
    spawning = history.numbers @ stock.spawning
    return {
        "Bcurrent": spawning[data.status],
        "depletion": spawning[data.status] / p["K"],
        "MSY": msy,
        "Bmsy": bmsy,
        "MSYL": bmsy / stock.K,
        "RY": replacement_yield(history, data),
        **{f"{name}_q": surveyed(name, p, history, data)[1] for name in data.indices},
        "Umsy": umsy,
        "spawning_biomass": spawning,
        "recruits": history.numbers[:, 0],
        "exploitation": history.harvested.max(1),
        "stock_recruit_curve": stock.recruits(CURVE * p["K"], 0.0),
        "length_at_age": von_bertalanffy(
            jnp.arange(data.life.plus_age + 1.0), p["Linf"], p["kappa"], p["t0"]
        ),
        **{f"{name}_at_length": history.selections[name].at_length for name in data.gears},
        **{f"{name}_at_age": history.selections[name].at_age for name in data.gears},
    }


def model(data: Data, *, parameters: Mapping[str, Changes] | None = None) -> Model:
    """The model for `data`. `parameters` changes the defaults, as in `{"M": {"fixed": False}}`."""
    life, total, random = data.life, data.catch.sum(), data.random_recruitment
    declared = {
        "K": Parameter(total, lower=total / 1000, upper=1000 * total),
        "M": Parameter(life.M, lower=0.0, fixed=True),
        "h": Parameter(life.h, lower=0.2, upper=1.0, fixed=True),
        "Linf": Parameter(life.Linf, lower=0.0, fixed=True),
        "kappa": Parameter(life.kappa, lower=0.0, fixed=True),
        "t0": Parameter(life.t0, fixed=True),
        "length_cv": Parameter(0.1, lower=0.02, upper=0.3, phase=2),
        "initial_depletion": Parameter(1.0, lower=0.01, upper=2.0, fixed=True),
        "initial_F": Parameter(0.0, lower=0.0, upper=0.9, fixed=True),
        "sigma_R": Parameter(data.sigma_R, lower=0.01 * random, upper=5.0, fixed=not random, phase=2),
        "deviations": Parameter(
            np.zeros(len(data.years) - 1),
            fixed=not data.sigma_R,
            random=random,
            phase=1 if random else 3,
            dims="recruit_year",
        ),
    }
    coords: dict[str, Iterable[object]] = {
        "year": data.years,
        "recruit_year": data.years[1:],
        "age": range(life.plus_age + 1),
        "length": _length_labels(data.lengths),
        "fraction_of_K": CURVE,
    }
    dims: dict[str, str | tuple[str, ...]] = dict.fromkeys(
        ("spawning_biomass", "recruits", "exploitation", *data.indices), "year"
    )
    dims |= {"stock_recruit_curve": "fraction_of_K", "length_at_age": "age"}
    for name, gear in data.gears.items():
        block = f"{name}_block"
        coords[block] = data.years[gear.block.argmax(0)]
        dims |= {f"{name}_at_length": (block, "length"), f"{name}_at_age": (block, "age")}
        declared |= _gear_parameters(name, gear)
        if gear.knots is not None:
            coords[f"{name}_knot"] = _length_labels(gear.knots.lengths)
        if gear.groups is not None:
            coords[f"{name}_length"], dims[f"{name}_lengths"] = (
                _length_labels(gear.groups),
                ("year", f"{name}_length"),
            )
    for name, index in data.indices.items():
        if index.has_extra_sd:
            declared[f"{name}_extra_sd"] = Parameter(0.2, lower=0.01, upper=3.0, phase=2)
    require_known(parameters or {}, declared, "parameter")
    for name, changes in (parameters or {}).items():
        declared[name] = declared[name].changed(name, changes)
    positive = (
        "Bcurrent",
        "depletion",
        "MSY",
        "Bmsy",
        "MSYL",
        "Umsy",
        "spawning_biomass",
        "recruits",
        "exploitation",
    )
    closed_form = [np.isnan(index.q) for index in data.indices.values()]
    closed_form += [gear.fits_lengths and gear.likelihood == "punt-kennedy" for gear in data.gears.values()]
    return Model(
        catch_at_length,
        declared,
        coords=coords,
        dims=dims,
        positive=positive,
        closed_form=int(sum(closed_form)),
    )


def _gear_parameters(name: str, gear: Gear) -> dict[str, Parameter]:
    """Selectivity is relative to one knot. It is held in any block that has no lengths to inform it."""
    declared = {}
    if gear.knots is not None:
        blocks, knots = gear.block.shape[1], gear.knots.lengths
        sampled = (
            np.zeros(blocks, bool)
            if gear.proportions is None or not gear.fits_lengths
            else np.isfinite(gear.proportions[:, 0]) @ gear.block > 0
        )
        flat_from, is_capped = min(gear.knots.flat_from, knots[-1]), gear.knots.full_when_flat
        fixed = ~sampled[:, None] | (knots == (flat_from if is_capped else knots[0])) | (knots > flat_from)
        start = np.where(~fixed & is_capped, FIRST_LN_SELECTIVITY, 0.0)
        dims = (f"{name}_block", f"{name}_knot")
        declared[f"{name}_ln_selectivity"] = Parameter(
            start, lower=-10, upper=0 if is_capped else 10, fixed=fixed, phase=2, dims=dims
        )
        declared[f"{name}_dome"] = Parameter(
            np.zeros(blocks), lower=-5.0, upper=0.0, fixed=~(sampled & gear.knots.dome), phase=2, dims=dims[0]
        )
    if gear.likelihood == "dirichlet-multinomial":
        declared[f"{name}_theta"] = Parameter(
            1.0, lower=1e-4, upper=1e3, fixed=not gear.fits_lengths, phase=2
        )
    return declared


def _length_labels(lengths: np.ndarray) -> np.ndarray:
    return lengths.round(8) if (lengths % 1).any() else lengths.astype(int)


def starts(model: Model, data: Data) -> list[dict[str, ArrayLike]]:
    """Starts for `lj.fit(..., start=)`: the model's own, then a small stock.

    Args:
        data: What the model was made for, or takes.
    """
    return [{}, {"K": model.parameters["K"].nearest_allowed(0.2 * data.catch.sum())}]
