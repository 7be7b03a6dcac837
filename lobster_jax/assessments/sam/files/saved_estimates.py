"""The parameters of a saved fit: their estimates and bounds, which were fixed or tied, and SAM's answer."""

from collections.abc import Mapping

import numpy as np

from ....cases.stored_answer import StoredAnswer
from ....engine.model.labels import listing
from ....engine.model.parameter import Parameter
from ..biology_fields import FIELDS
from ..bounds import DEFAULT_BOUNDS
from .saved_fit import SavedFit

SOURCE = "SAM's saved fit"
SERIES = {"SSB": "logssb", "Fbar": "logfbar", "recruits": "logR"}  # Ours, and SAM's names for their logs.
CURVE_BEFORE_REC_PARS = ("rec_loga", "rec_logb")
# SAM declares these even where its configuration gives them nothing to do.
MAY_BE_IDLE = (
    *("itrans_rho", "logSdLogFsta", "logFpar", "logQpow", "logScale", "logXtraSd", "predVarObs"),
    *("transfIRARdist", "rec_pars", *CURVE_BEFORE_REC_PARS),
    *("logFScaleMSY", "implicitFunctionDelta", "splinePenalty"),
    *(name for names in FIELDS.values() for name in (names.means, names.error)),
)


def stored_changes(saved: SavedFit, parameters: Mapping[str, Parameter]) -> dict[str, dict[str, np.ndarray]]:
    """The changes to `parameters` that start, fix, tie and bound them as in SAM's fit."""
    free = _free_names(saved)
    if unknown := [name for name in dict.fromkeys(free) if name not in (*parameters, *MAY_BE_IDLE)]:
        saved.refuse(f"the fit estimates {listing(unknown)}. That option is not supported; use SAM.")
    return {
        name: _changes(saved, name, parameter) for name, parameter in parameters.items() if name != "missing"
    }


def stored_answer(saved: SavedFit, parameters: Mapping[str, Parameter]) -> StoredAnswer:
    """`parameters` must start at SAM's estimates."""
    objective, reported = saved.numbers("opt", "objective").ravel(), saved.part("sdrep", "value")
    if objective.size != 1:
        saved.refuse("the fit has no opt$objective. Save the whole object that sam.fit returned.")
    series, std_errors = {}, {}
    names, log_errors = np.array(reported.names if reported else []), saved.numbers("sdrep", "sd")
    for ours, theirs in SERIES.items():
        if theirs in names:
            series[ours] = np.exp(saved.numbers("sdrep", "value")[names == theirs])
            if log_errors.shape == names.shape:
                std_errors[ours] = series[ours] * log_errors[names == theirs]
    return answer_with(
        float(objective[0]), {name: np.asarray(p.init) for name, p in parameters.items()}, series, std_errors
    )


def answer_with(
    objective: float,
    estimates: Mapping[str, np.ndarray],
    series: Mapping[str, np.ndarray],
    std_errors: Mapping[str, np.ndarray],
) -> StoredAnswer:
    remedy = "The fit may use an option or a version of SAM that is not supported here. Use SAM for it."
    return StoredAnswer("SAM", SOURCE, objective, estimates, series, std_errors, remedy=remedy)


def _free_names(saved: SavedFit) -> list[str]:
    """A name for each element that SAM's optimiser moved."""
    moved = saved.part("opt", "par")
    return moved.names if moved else []


def _changes(saved: SavedFit, name: str, parameter: Parameter) -> dict[str, np.ndarray]:
    is_old_curve = name == "rec_pars" and not saved.numbers("pl", name).size
    parts = [_elements(saved, part) for part in (CURVE_BEFORE_REC_PARS if is_old_curve else [name])]
    if is_old_curve:
        parts[1][1] += parts[0].shape[1]  # Each of the two numbers its own groups from 1.
    stored, shape = np.hstack(parts), np.shape(parameter.init)
    size = int(np.prod(shape))
    # Elements beyond ours have keys that no observation uses.
    if stored.shape[1] < size or (parameter.random and stored.shape[1] > size):
        saved.refuse(f"the fit has {stored.shape[1]} values of {name}, where its configuration needs {size}.")
    # R's arrays run down the columns. Its logN and logF have a column for each year, and ours a row.
    order = "C" if name in ("logN", "logF") else "F"
    values, groups, lower, upper = (row[:size].reshape(shape, order=order) for row in stored)  # type: ignore[call-overload]
    if not np.isfinite(values).all():
        saved.refuse(f"the estimate of {name} is not a number, so SAM's fit had failed. Fit it again in R.")
    if name == "predVarObs" and _slopes_start_from_minus_two(saved):
        if (values <= 0).any():
            saved.refuse("predVarObs gives a slope below -1, as only SAM of 2020 allowed. Fit it again in R.")
        values = np.log(np.expm1(values))

    is_fixed = np.isnan(groups) | parameter.held()
    changes = {"init": values, "fixed": is_fixed}
    if len(np.unique(groups[~is_fixed])) < np.sum(~is_fixed):
        changes["share"] = np.where(is_fixed, -1 - np.arange(size).reshape(shape), groups)
    # SAM's last Newton steps may leave a bound behind, and it is then no part of the answer.
    own_lower, own_upper = (-np.inf, np.inf) if name in DEFAULT_BOUNDS else parameter.limits()
    lower = np.minimum(np.where(values < lower, own_lower, np.maximum(lower, own_lower)), values)
    upper = np.maximum(np.where(values > upper, own_upper, np.minimum(upper, own_upper)), values)
    is_pinned = lower == upper
    changes["fixed"] = is_fixed | is_pinned
    for side, limit, own in (("lower", lower, own_lower), ("upper", upper, own_upper)):
        if np.any(limit != own):
            changes[side] = np.where(is_pinned, -np.inf if side == "lower" else np.inf, limit)
    return changes


def _elements(saved: SavedFit, name: str) -> np.ndarray:
    """Four rows: each element's value, its group (NaN if it is fixed), and its lower and upper bounds."""
    values, free = saved.numbers("pl", name).ravel("F"), np.array(_free_names(saved)) == name
    groups = saved.numbers("obj", "env", "map", name).ravel("F")
    if groups.size != values.size:
        groups = np.arange(1.0, values.size + 1)
        errors = saved.numbers("plsd", name).ravel("F")
        has_no_map = saved.part("obj", "env", "data") is None
        if (
            has_no_map
            and errors.size == values.size
            and _is_a_fixed_effect(name)
            and free.sum() < values.size
        ):
            groups = np.where(errors > 0, np.unique(values, return_inverse=True)[1] + 1, np.nan)
    labels = np.unique(groups[~np.isnan(groups)])
    rows = [values, groups]
    for part, unbounded in (("low", -np.inf), ("hig", np.inf)):
        limits, by_group = saved.part(part), np.zeros(0)
        if limits and not limits.names and limits.numbers().size == free.size:
            by_group = limits.numbers()[free]
        elif limits:
            by_group = saved.numbers(part, name).ravel()
        by_group = np.resize(by_group if by_group.size else unbounded, len(labels))
        by_element = np.append(by_group, unbounded)[np.searchsorted(labels, groups)]
        rows.append(np.where(np.isnan(by_element), unbounded, by_element))
    return np.array(rows)


def _is_a_fixed_effect(name: str) -> bool:
    return name not in ("logN", "logF", *(names.effects for names in FIELDS.values()))


def _slopes_start_from_minus_two(saved: SavedFit) -> bool:
    """For most of 2020, SAM's slope was exp(predVarObs) - 2 and not - 1, and no version number says so.

    The stored residuals do, since the wrong slope gives them variances that are far out.
    """
    aux, predicted = saved.required("aux"), saved.numbers("rep", "predObs").ravel()
    if len(predicted) != len(aux):
        return False
    is_by_age = np.isin(aux[:, 1] - 1, np.flatnonzero(np.isin(saved.required("fleetTypes"), (0, 2))))
    cells = (aux[is_by_age, 1] - 1).astype(int), (aux[is_by_age, 2] - saved.required("minAge")).astype(int)
    link, sd_key = saved.required("predVarObsLink")[cells], saved.required("keyVarObs")[cells]
    residuals, predicted = (saved.required("logobs") - predicted)[is_by_age], predicted[is_by_age]
    counts = (link >= 0) & np.isfinite(residuals) & np.isnan(saved.required("weight")[is_by_age])
    level = saved.numbers("pl", "logSdLogObs")[sd_key[counts].astype(int)]
    slope = np.exp(saved.numbers("pl", "predVarObs")[link[counts].astype(int)])

    def deviance(offset: float) -> float:
        variance = np.logaddexp(0, level + (slope + offset) * predicted[counts])
        return float(np.sum(np.log(variance) + residuals[counts] ** 2 / variance))

    return deviance(-2) < deviance(-1)
