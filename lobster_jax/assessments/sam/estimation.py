"""SAM as a `Model`: its joint density, what it reports, and where its parameters start."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ...core.arrays import Values
from ...engine.model.model import Model
from ...engine.model.parameter import Changes, Parameter
from ...engine.model.terms import Assumption, Outcome, Term, early, observe, process
from ...fisheries.baranov import mean_survival
from ...fisheries.densities import CorrelatedSteps
from .biology_fields import mean_by_age
from .bounds import SamModel
from .configuration import NONE
from .data import Data
from .observations import distribution_of, log_sd, predicted_logs
from .population import (
    CURVES,
    HOCKEY_STICK,
    SEPARABLE,
    F_step_covariance,
    Stock,
    elements_by_key,
    expected_F_states,
    expected_recruits,
    expected_survivors,
    fbar,
    process_error_mean,
    stock_of,
)
from .tags import TAGS

FIRST_F = 0.3
EARLY_ROUNDING = 0.2  # In a first phase, the hockey stick bends over this distance in log SSB.
SERIES = ("SSB", "Fbar", "recruits", "TSB")
LATEST = ("Bcurrent", "Fcurrent", "Rcurrent")


def sam(p: Values, data: Data) -> Outcome:
    stock = stock_of(p["logN"], p["logF"], data.biology_at(p), data)
    terms = _processes(p, data, stock)
    for fleet in data.fleets:
        values = fleet.values if fleet.measures == NONE else fleet.values[:, 0]
        terms[fleet.name] = observe(
            distribution_of(p, data, fleet, stock.rows(fleet.rows)), values, years=fleet.years
        )
    for field in data.fields:
        terms |= field.terms(p)
    if data.tags is not None:
        terms[TAGS] = data.tags.term(p, stock.ln_N)
    if "missing" in p:
        terms["missing"] = process("missing", dist.Normal(0.0, _sds_of_linked_gaps(p, data, stock)))
    return Outcome(terms, lambda: _derived(data, stock))


def _processes(p: Values, data: Data, stock: Stock) -> dict[str, Term]:
    """Without initState, the first year's states have no density, and so a flat prior."""
    sd, covariance = jnp.exp(elements_by_key(p, "logSdLogN", data.N_sd_key)), F_step_covariance(p, data)
    recruits, survivors = expected_recruits(p, stock, data), expected_survivors(stock, data)
    if any(data.N_mean_assumption):
        shift = process_error_mean(sd, data)
        recruits, survivors = recruits + shift[0], survivors + shift[1:]
    terms: dict[str, Term] = {}
    if data.has_initial_state:
        terms["first_fishing"] = process("logF", CorrelatedSteps(p["initF"], covariance), at=0)
        terms["first_numbers"] = process("logN", dist.Normal(p["initN"], sd), at=0)
    steps = CorrelatedSteps(expected_F_states(p, p["logF"][:-1], data), covariance)
    terms["fishing"] = process("logF", steps, at=np.s_[1:])
    terms["recruitment"] = process("logN", dist.Normal(recruits, sd[0]), at=np.s_[1:, 0])
    terms["survival"] = process("logN", dist.Normal(survivors, sd[1:]), at=np.s_[1:, 1:])
    if data.recruitment == HOCKEY_STICK:
        errors = p["logN"][1:, 0] - recruits
        bend = expected_recruits(p, stock, data, EARLY_ROUNDING) - expected_recruits(p, stock, data)
        terms["wide_bend"] = early(((errors - bend) ** 2 - errors**2) / (2 * sd[0] ** 2))
    if data.F_correlation == SEPARABLE:  # SAM counts the change of variables in the first year too.
        terms["fishing_constant"] = Assumption(jnp.log(len(data.F_sd_key)))
    return terms


def _sds_of_linked_gaps(p: Values, data: Data, stock: Stock) -> jax.Array:
    """SAM makes each missing value a random effect. That matters only where its SD hangs on the states."""
    parts = []
    for fleet in (fleet for fleet in data.fleets if fleet.linked_gaps):
        own = stock.rows(fleet.rows)
        sd = log_sd(p, data, fleet, own, predicted_logs(p, data, fleet, own))
        parts.append(sd.ravel()[np.array(fleet.linked_gaps)])
    return jnp.concatenate(parts)


def _derived(data: Data, stock: Stock) -> dict[str, jax.Array]:
    ssb, pressure, biology = stock.ssb(), jnp.asarray(fbar(stock.F, data)), stock.biology
    caught, last_catch = stock.catch_numbers(), len(data.catch.years) - 1
    return {
        "Bcurrent": ssb[-1],
        "Fcurrent": pressure[last_catch],
        "Rcurrent": stock.N[-1, 0],
        "SSB": ssb,
        "Fbar": pressure,
        "recruits": stock.N[:, 0],
        "TSB": jnp.sum(stock.N * biology.stock_weight, 1),
        "catch": jnp.sum(caught * biology.catch_weight, 1)[data.catch.rows],
        "landings": jnp.sum(caught * biology.landed_fraction * biology.landed_weight, 1)[data.catch.rows],
    }


def model(data: Data, *, parameters: Mapping[str, Changes] | None = None) -> Model:
    """The model for `data`, with SAM's parameters under SAM's names, started from the data.

    Args:
        parameters: Changes to their fields, such as `{"logSdLogN": {"init": [-0.35, -5], "fixed": [False,
            True]}}`.
    """

    def vector(keys: Iterable[Iterable[int]], start: float | np.ndarray, **bounds: float) -> Parameter | None:
        used = {key for own in keys for key in own} - {NONE}
        size = max(used, default=NONE) + 1
        idle = ~np.isin(np.arange(size), list(used))
        return Parameter(np.resize(start, size), fixed=idle, **bounds) if size else None  # type: ignore[arg-type]

    fleets, ln_N = data.fleets, _first_numbers(data)
    gaps, states = sum(len(fleet.linked_gaps) for fleet in fleets), len(data.F_sd_key)
    by_structure = {kind: [f.correlation_key for f in fleets if f.structure == kind] for kind in ("AR", "US")}
    scaled = [] if data.catch.scale_key is None else data.catch.scale_key.tolist()
    extra = [row for fleet in fleets if fleet.extra_sd_key is not None for row in fleet.extra_sd_key.tolist()]
    is_separable, ln_F = data.F_correlation == SEPARABLE, np.full((len(ln_N), states), np.log(FIRST_F))
    declared = {
        "logFpar": vector((fleet.q_key for fleet in fleets), _first_ln_q(data, ln_N)),
        "logQpow": vector((fleet.power_key for fleet in fleets), 0.0),
        "logSdLogFsta": None if is_separable else vector([data.F_sd_key], -1.5),
        "logSdLogN": vector([data.N_sd_key], np.array([-0.5] + [-1.5] * len(data.ages))),
        "logSdLogObs": vector((fleet.sd_key for fleet in fleets), -1.0),
        "transfIRARdist": vector(by_structure["AR"], 0.05),
        "sigmaObsParUS": vector(by_structure["US"], 0.0, lower=-10, upper=10),
        "rec_pars": _first_recruitment(data, ln_N),
        "itrans_rho": Parameter(0.5) if data.F_correlation in (1, 2) and states > 1 else None,
        "logScale": vector(scaled, 0.0),
        "predVarObs": vector((fleet.link_key for fleet in fleets), 0.0),
        "logXtraSd": vector(extra, 0.0),
        "sepFalpha": Parameter(np.zeros(states)) if is_separable else None,
        "sepFlogitRho": Parameter(np.ones(2)) if is_separable else None,
        "sepFlogSd": Parameter(np.full(2, -1.0)) if is_separable else None,
        "initF": Parameter(ln_F[0]) if data.has_initial_state else None,
        "initN": Parameter(ln_N[0]) if data.has_initial_state else None,
        **(data.tags.parameters() if data.tags else {}),
        **{name: parameter for field in data.fields for name, parameter in field.parameters().items()},
        "logN": Parameter(ln_N, random=True, dims=("year", "age")),
        "logF": Parameter(ln_F, random=True, dims=("year", "F_state")),
        "missing": Parameter(np.zeros(gaps), random=True) if gaps else None,
    }
    coords = {
        "year": data.years,
        "age": data.ages,
        "catch_year": data.catch.years,
        "F_state": np.arange(states),
    }
    dims: dict[str, str | tuple[str, ...]] = dict.fromkeys(SERIES, "year")
    dims |= dict.fromkeys(("catch", "landings"), "catch_year")
    for number, fleet in enumerate(fleets, 1):
        coords |= {f"year_of_fleet_{number}": fleet.years, f"age_in_fleet_{number}": data.ages[fleet.columns]}
        dims[fleet.name] = (f"year_of_fleet_{number}", f"age_in_fleet_{number}")[
            : 2 if fleet.measures == NONE else 1
        ]
    for field in data.fields:
        coords |= {f"year_of_{field.names.effects}": field.all_years, f"year_of_{field.table}": field.years}
        dims[field.observed_term] = (f"year_of_{field.table}", "age")
    if data.recruitment == HOCKEY_STICK and "rec_pars" not in data.parameters:
        # A sharp corner has many local optima. A first phase, with a wide bend, finds the best region.
        first_held = np.arange(np.size(declared["logSdLogN"].init)) == data.N_sd_key[0]  # type: ignore[union-attr]
        declared["logSdLogN"] = replace(declared["logSdLogN"], phase=1 + first_held)  # type: ignore[type-var]
    unchanged = SamModel(
        sam,
        {name: parameter for name, parameter in declared.items() if parameter is not None},
        coords=coords,
        dims=dims,
        positive=(*SERIES, *LATEST, "catch", "landings"),
    )
    return unchanged.changed(data.parameters).changed(parameters or {})


def _first_numbers(data: Data) -> np.ndarray:
    """Log numbers that would give the catches at `FIRST_F`.

    Gaps take their age's mean, or the nearest age's.
    """
    logs = np.full((len(data.years), len(data.ages)), np.nan)
    logs[data.catch.rows, data.catch.columns] = np.log(data.catch.values)
    logs -= np.log(FIRST_F * mean_survival(FIRST_F + np.asarray(data.biology.M)))
    logs = np.where(np.isnan(logs), mean_by_age(logs), logs)
    for age in reversed(range(len(data.ages) - 2)):  # A young age that is little fished has more than that.
        logs[:-1, age] = np.maximum(logs[:-1, age], logs[1:, age + 1] + np.asarray(data.biology.M)[:-1, age])
    return logs


def _first_ln_q(data: Data, ln_N: np.ndarray) -> np.ndarray:
    """For each key, the mean log ratio of its observations to a rough idea of what they measure."""
    weight = np.exp(ln_N) * np.asarray(data.biology.stock_weight)
    totals = {
        0: np.sum(weight * data.biology.maturity, 1),
        1: FIRST_F * weight.sum(1),
        2: weight.mean(1),
        5: weight.sum(1),
        6: np.exp(ln_N).sum(1),
        10: np.full(len(ln_N), FIRST_F),
    }
    ratios: dict[int, list[float]] = {}
    for fleet in data.fleets[1:]:
        if max(fleet.q_key) == NONE:
            continue
        measured = (
            ln_N[:, fleet.columns] if fleet.measures == NONE else np.log(totals[fleet.measures])[:, None]
        )
        for key, column in zip(fleet.q_key, (np.log(fleet.values) - measured[fleet.rows]).T, strict=True):
            ratios.setdefault(key, []).extend(column[np.isfinite(column)])
    return np.array([np.mean(ratios.get(key) or 0.0) for key in range(max(ratios, default=0) + 1)])


def _first_recruitment(data: Data, ln_N: np.ndarray) -> Parameter | None:
    recruits = ln_N[:, 0].mean()
    if data.recruitment not in CURVES:
        return Parameter(np.full(data.recruitment_period.max() + 1, recruits)) if data.recruitment else None
    spawners = np.log(np.sum(np.exp(ln_N) * data.biology.stock_weight * data.biology.maturity, 1)).mean()
    if data.recruitment == HOCKEY_STICK:
        return Parameter(np.array([recruits, spawners]))
    return Parameter(np.array([recruits - spawners + 0.7, -spawners - 0.2]))
