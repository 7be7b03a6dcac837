"""ASAP's .par, .std and .rep files, and the answer in them that a fit is checked against."""

import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ....cases.stored_answer import StoredAnswer
from ....core.arrays import Values
from ....core.errors import InputError
from ....engine.model.model import Model
from ....io.admb import beside, joined_by_name, objective_rounding, read_par, read_std
from ....io.text import read_text
from ....jit.program import quick_program
from ..data import Data
from ..estimation import model
from ..parameters import MIN_SLOPE
from ..population import fbar, reconstruct
from .locating import pars_beside

NAMES = {"Freport": "Fbar", "TotJan1B": "TSB", "SSBmsy_report": "Bmsy", "Fmsy_report": "Fmsy"}
STD_DIGITS = 1e-4  # A .std has five figures, and a .rep six. These are shares of a value.
REP_DIGITS = 1e-5
CLOSED_YEARS = "We take F as 0 in a fleet's years of no catch, which ASAP's bounds keep it from reaching."


@dataclass(frozen=True)
class Results:
    """Flat arrays under our names. `derived` and `errors` are empty if there is only the .par."""

    par: Path
    objective: float
    rounding: float
    parameters: dict[str, np.ndarray]
    derived: dict[str, np.ndarray] = field(default_factory=dict)
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)  # Those beside the .par that were used.
    notices: list[str] = field(default_factory=list)


def read_results(path: Path) -> Results:
    """A .std or .rep that is damaged, or was left by another run, is passed over with a notice."""
    par = read_par(path)
    found = Results(path, par.objective, objective_rounding(path), joined_by_name(par.values))
    for suffix, add in ((".std", _add_std), (".rep", _add_rep)):
        if (file := beside(path, suffix)) is None:
            continue
        try:
            add(found, file)
            found.files.append(file)
        except InputError as error:
            found.notices.append(f"{file.name} is not used. {str(error).replace(str(file), file.name)}")
    return found


def _add_std(results: Results, path: Path) -> None:
    groups = read_std(path).groupby("name", sort=False)
    values, errors = (
        {NAMES.get(str(name), str(name)): rows[part].to_numpy() for name, rows in groups}
        for part in ("value", "std_error")
    )
    shared = [name for name in values if name in results.parameters]
    for name in shared:
        theirs = results.parameters[name]
        if values[name].size != theirs.size or not np.allclose(values[name], theirs, STD_DIGITS, STD_DIGITS):
            raise InputError(f"Its {name} is not that of {results.par.name}, so it is from another run.")
    derived = [name for name in values if name.partition("[")[0] not in results.parameters]
    results.derived.update({name: values[name] for name in derived})
    results.errors.update({name: errors[name] for name in derived})


def _add_rep(results: Results, path: Path) -> None:
    text = read_text(path)

    def numbers(pattern: str, within: str = text) -> np.ndarray:
        try:
            return np.array([float(word) for word in re.findall(pattern, within, re.MULTILINE)])
        except ValueError:
            return np.zeros(0)

    stated = numbers(r"^\s*obj_fun\s*=\s*(\S+)")
    if not (stated.size and math.isclose(stated[0], results.objective, rel_tol=REP_DIGITS)):
        raise InputError(f"Its objective is not that of {results.par.name}, so it is from another run.")
    spawners = text.partition("Spawning Stock, Obs Recruits")[2].partition("Annual stock recruitment")[0]
    found = {
        "SSB": numbers(r"^\s*\d+[ \t]+(\S+)", spawners),
        "Fmsy": numbers(r"^\s*Fmsy[ \t]+(\S+).*SSBmsy"),
        "Bmsy": numbers(r"^\s*Fmsy.*SSBmsy[ \t]+(\S+)"),
        "MSY": numbers(r"^\s*Fmsy.*[ \t]MSY[ \t]+(\S+)"),
        "F40": numbers(r"^\s*F40%SPR[ \t]+(\S+)"),
    }
    sizes = {"SSB": results.parameters.get("log_recruit_devs", np.zeros(0)).size}
    results.derived.update(
        {name: values for name, values in found.items() if values.size == sizes.get(name, 1)}
    )


@dataclass(frozen=True)
class AnswerSearch:
    """With no `results` and `answer`, `why_not` is a sentence that says why."""

    results: Results | None = None
    answer: StoredAnswer | None = None
    why_not: str = ""

    @property
    def files(self) -> list[Path]:
        return [self.results.par, *self.results.files] if self.results else []


def find_answer(dat: Path, data: Data) -> AnswerSearch:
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
            return AnswerSearch(results, answer)
        reasons.append(
            f"{path.name} does not have the objective of {dat.name}, and is taken to be from another file. "
            f"If it is from this one, name it {dat.stem}.par."
        )
    if reasons:
        return AnswerSearch(why_not=f"Not compared with ASAP's own results. {' '.join(reasons[:3])}")
    return AnswerSearch(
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
