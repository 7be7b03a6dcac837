"""ASAP's results beside an input file, as the answer that a fit of that file is checked against."""

from dataclasses import dataclass, replace
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ....cases.stored_answer import StoredAnswer
from ....core.arrays import Values
from ....core.errors import InputError
from ....engine.model.model import Model
from ....jit.program import quick_program
from ..data import Data
from ..estimation import model
from ..parameters import MIN_SLOPE
from ..population import fbar, reconstruct
from .locating import pars_beside
from .results import Results, read_results

CLOSED_YEARS = "We take F as 0 in a fleet's years of no catch, which ASAP's bounds keep it from reaching."


@dataclass(frozen=True)
class Found:
    """With no `results` and `answer`, `why_not` is a sentence that says why."""

    results: Results | None = None
    answer: StoredAnswer | None = None
    why_not: str = ""

    @property
    def files(self) -> list[Path]:
        return [self.results.par, *self.results.files] if self.results else []


def find_answer(dat: Path, data: Data) -> Found:
    """A .par whose name leaves it open whose it is counts only if this file gives its objective."""
    reasons = []
    for path, is_sure in pars_beside(dat).items():
        try:
            results = read_results(path)
            answer = answer_from(results, data)
        except InputError as error:
            reasons.append(str(error).replace(str(path), path.name))
            continue
        if is_sure or answer.agrees(answer.distance_at_estimates(model(data), data)):
            return Found(results, answer)
        reasons.append(
            f"{path.name} does not have the objective of {dat.name}, and is taken to be from another file. "
            f"If it is from this one, name it {dat.stem}.par."
        )
    if reasons:
        return Found(why_not=f"Not compared with ASAP's own results. {' '.join(reasons[:3])}")
    return Found(
        why_not=f"Not compared with ASAP's own results, because there is no .par file for {dat.name} beside "
        "it. Put ASAP's .par and .std there to have this fit checked."
    )


def answer_from(results: Results, data: Data) -> StoredAnswer:
    """An InputError says that the .par has other parameters than these data."""
    always_open = eqx.tree_at(
        lambda given: [fleet.is_open for fleet in given.fleets], data, replace_fn=np.ones_like
    )
    as_asap = model(always_open)
    estimates = _shaped(results, as_asap)
    as_asap = _started_at(as_asap, estimates)
    series = {
        name: results.derived[name]
        for name in ("SSB", "Fbar", "recruits")
        if np.size(results.derived.get(name, ())) == len(data.years)
    }
    if len(series) < 3:
        values = {name: jnp.asarray(parameter.init) for name, parameter in as_asap.parameters.items()}
        implied = jax.device_get(_series(values, always_open))
        series = {name: series.get(name, implied[name]) for name in ("SSB", "Fbar", "recruits")}
    is_closed = not all(fleet.is_open.all() for fleet in data.fleets)
    return StoredAnswer(
        program="ASAP",
        source=f"ASAP's {results.par.name}",
        objective=results.objective,
        estimates=estimates | _F_in_open_years(estimates, data),
        series=series,
        std_errors={name: results.errors[name] for name in series if name in results.errors},
        rounding=results.rounding,
        remedy=(
            f"If the input file has changed since ASAP wrote {results.par.name}, run ASAP again, or move "
            "that file away. If it has not, use ASAP's own results."
        ),
        as_stored=(as_asap, always_open),
        known_difference=CLOSED_YEARS if is_closed else "",
    )


def _shaped(results: Results, ours: Model) -> dict[str, np.ndarray]:
    for name in dict.fromkeys([*ours.parameters, *results.parameters]):
        theirs = np.size(results.parameters.get(name, ()))
        size = np.size(ours.parameters[name].init) if name in ours.parameters else 0
        if theirs != size:
            raise InputError(
                f"{results.par} is from another input file, or is cut short: it has {theirs} values of "
                f"{name}, and this one needs {size}. Run ASAP on this one to have the fit checked."
            )
    if not np.isfinite(np.hstack([results.objective, *results.parameters.values()])).all():
        raise InputError(
            f"{results.par} has values that are not numbers, so ASAP's run failed. Run ASAP again to have "
            "the fit checked."
        )
    return {
        name: results.parameters[name].reshape(np.shape(given.init))
        for name, given in ours.parameters.items()
    }


def _started_at(ours: Model, estimates: dict[str, np.ndarray]) -> Model:
    """Within ASAP's bounds. What the input file fixes keeps that file's value."""
    started = {}
    for name, given in ours.parameters.items():
        lower, upper = given.limits()
        value = estimates[name] - (estimates[name].mean() if given.sum_to_zero else 0.0)
        lower = np.where(lower == MIN_SLOPE, 0.0, lower)
        start = np.where(given.held(), given.init, np.clip(value, lower, upper))
        started[name] = replace(given, init=start, lower=lower)
    return ours.with_parameters(started)


def _F_in_open_years(estimates: dict[str, np.ndarray], data: Data) -> dict[str, np.ndarray]:
    """Our log F stands still through a fleet's closed years, and starts at that of its first open year."""
    ln_F = np.cumsum(np.column_stack([estimates["log_Fmult_year1"], estimates["log_Fmult_devs"]]), 1)
    for row, fleet in zip(ln_F, data.fleets, strict=True):
        places = np.where(fleet.is_open > 0, np.arange(len(row)), fleet.is_open.argmax())
        row[:] = row[np.maximum.accumulate(places)]
    return {"log_Fmult_year1": ln_F[:, 0], "log_Fmult_devs": np.diff(ln_F)}


@quick_program
def _series(p: Values, data: Data) -> dict[str, jax.Array]:
    history = reconstruct(p, data)
    return {"SSB": history.ssb, "Fbar": fbar(history, data), "recruits": history.numbers[:, 0]}
