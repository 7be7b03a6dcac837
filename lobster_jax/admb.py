"""Read ADMB's files, start from its estimates, write a fit in its formats, and check a ported model."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .core.errors import InputError, require_known
from .core.storage import PathLike, escaped
from .engine.model.layout import is_random
from .engine.model.model import Model
from .engine.results.fit import Fit
from .engine.sampling.posterior import Posterior
from .io import admb as files
from .io.admb import read_cor, read_dat, read_par, read_psv, read_rep, read_std

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "compare",
    "read_cor",
    "read_dat",
    "read_par",
    "read_psv",
    "read_rep",
    "read_start",
    "read_std",
    "write",
]

MAX_ROWS = 3000  # In a .cor file, whose size grows as the square.
VARIANCE_OF_MEAN = 5e-5  # ADMB keeps a vector's sum near zero by a penalty of 10000 times its mean squared.
Names = Mapping[str, str] | None


def read_start(path: PathLike, model: Model, *, names: Names = None) -> dict[str, np.ndarray]:
    """Read starting values for `lj.fit(..., start=)`: from a .par by name, or a .pin in the model's order.

    `names` maps ADMB's names to the model's. Parameters that the model fixes keep the model's values.

    Args:
        path: The .par or .pin file.
    """
    shapes = {name: np.shape(parameter.init) for name, parameter in model.parameters.items()}
    if Path(path).suffix.lower() == ".pin":
        values = read_dat(path, shapes)
    else:
        values = _renamed(read_par(path).values, names, shapes)
    start = {}
    for name, value in values.items():
        try:
            require_known([name], shapes, "parameter")
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if value.size != np.prod(shapes[name]):
            raise InputError(
                f"{path}: has {value.size} values for '{name}', whose shape is {shapes[name]}. "
                "Make them agree."
            )
        value = value.reshape(shapes[name])
        inside = model.parameters[name].nearest_allowed(value)  # Printing may round a value over its bound.
        start[name] = np.where(np.isclose(value, inside, rtol=1e-6, atol=0), inside, value)
    return start


def write(stem: PathLike, model: Model, fit: Fit, posterior: Posterior | None = None) -> list[Path]:
    """Write STEM.par; if the fit converged, STEM.std and STEM.cor; and given a `posterior`, STEM.psv.

    As with ADMB, only the .par has fixed parameters. Derived vectors are left out of the .std and .cor
    if the fit was loaded from a file, or if they would bring the rows to over 3000.

    Args:
        stem: The files' path, without its ending.
        model: The `Model` that was fitted.
    """
    import pandas as pd

    active = {
        name: ~np.broadcast_to(given.held(), np.shape(given.init)).ravel().astype(bool)
        for name, given in model.parameters.items()
    }
    ordinary = [name for name, given in model.parameters.items() if not is_random(given)]
    count, paths = int(sum(active[name].sum() for name in ordinary)), [Path(f"{stem}.par")]
    values = {name: np.asarray(fit.estimates[name]) for name in model.parameters}
    files.write_par(paths[0], files.Par(values, count, fit.objective, fit.max_gradient))
    if fit.converged:
        order = list(dict.fromkeys([*ordinary, *model.parameters, *fit.estimates]))
        if not fit.covariance_root.is_whole or sum(np.size(x) for x in fit.estimates.values()) > MAX_ROWS:
            order = [name for name in order if name in fit.covariance_root.kept]
        kept = np.concatenate(
            [active.get(name, np.ones(np.size(fit.estimates[name]), bool)) for name in order]
        )
        summary, covariance = fit.summary(order)[kept], fit.covariance(order).to_numpy()[np.ix_(kept, kept)]
        names = np.repeat(order, [np.size(fit.estimates[name]) for name in order])[kept]
        table = pd.DataFrame(
            {"name": names, "value": summary["estimate"].values, "std_error": summary["std_error"].values}
        )
        errors = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
        correlation = np.nan_to_num(covariance / np.outer(errors, errors))
        np.fill_diagonal(correlation, 1.0)
        sizes = np.linalg.eigvalsh(correlation[:count, :count])  # A zero sum gives an eigenvalue of zero.
        log_determinant = -np.log(sizes[sizes > 1e-13]).sum() - 2 * np.log(errors[:count]).sum()
        paths += [Path(f"{stem}.std"), Path(f"{stem}.cor")]
        files.write_std(paths[1], table)
        files.write_cor(paths[2], files.Cor(table, correlation, log_determinant))
    if posterior is not None:
        draws = [posterior["posterior"][escaped(name)].values for name in ordinary]
        columns = [
            x.reshape(x.shape[0] * x.shape[1], -1)[:, active[name]]
            for name, x in zip(ordinary, draws, strict=True)
        ]
        paths.append(Path(f"{stem}.psv"))
        files.write_psv(paths[-1], np.hstack(columns))
    return paths


def compare(
    fit: Fit,
    stem: PathLike,
    *,
    names: Names = None,
    tolerance: float = 0.01,
    values: Mapping[str, np.ndarray] | None = None,
    without_errors: Sequence[str] = (),
) -> pd.DataFrame:
    """Compare a fit with ADMB's STEM.par and any STEM.std, in a row for the objective and for each element.

    A value `agrees` within `tolerance` standard errors, or the digits that ADMB prints; an error, within that
    share of itself; and the objective within `tolerance`. `attrs["passed"]` is true if the fit converged and
    all agree. A parameter that the fit lacks disagrees; such derived quantities are listed in
    `attrs["unmatched"]`. A vector that sums to zero may have the extra variance that ADMB gives its mean.
    A parameter on its bound has no error here, so only its value is compared, in ADMB's standard errors.

    Args:
        stem: The files' path, without its ending.
        names: Maps ADMB's names to the model's.
        values: More of ADMB's results, such as those of a .rep, by the model's names.
        without_errors: Quantities whose errors ADMB finds in another way. Only their values are compared.
    """
    import pandas as pd

    usual = Path(re.sub(r"(?i)\.(par|std|cor)$", "", str(stem)) + ".par")
    is_named = Path(stem).suffix.lower() == ".par" and Path(stem).is_file()
    path = Path(stem) if is_named else files.beside(usual, ".par") or usual
    par, errors, indices = read_par(path), {}, {}
    stored = _renamed(par.values, names, fit.estimates)
    parameters = set(stored)
    if std := files.beside(path, ".std"):
        groups = read_std(std).groupby("name", sort=False)
        printed, errors = (
            _renamed({str(name): rows[part].to_numpy() for name, rows in groups}, names, fit.estimates)
            for part in ("value", "std_error")
        )
        numbered = {
            str(name): np.array([int(found[1]) - 1])
            for name in groups.groups
            if (found := re.fullmatch(r"[^[]+\[(\d+)\]", str(name)))
        }
        indices = _renamed(numbered, names, fit.estimates)
        stored |= {name: value for name, value in printed.items() if name not in stored}
    stored |= {name: np.ravel(value) for name, value in (values or {}).items()}
    close = abs(fit.objective - par.objective) <= max(tolerance, 5e-6 * abs(par.objective))
    rows: dict[str, tuple[float | bool, ...]] = {
        "objective": (fit.objective, par.objective, np.nan, np.nan, close)
    }
    for name, theirs in stored.items():
        if np.size(fit.estimates.get(name, ())) != theirs.size:
            if name in parameters or name in fit.estimates:
                rows[f"{name} (absent from the fit, or of another size)"] = (
                    np.nan,
                    np.nan,
                    np.nan,
                    np.nan,
                    False,
                )
            continue
        ours = fit.summary([name])
        estimate, error, their_error = (
            ours["estimate"].to_numpy(),
            ours["std_error"].to_numpy(),
            np.full(theirs.size, np.nan),
        )
        if name in errors and name not in without_errors:  # The .std leaves out fixed elements.
            listed = np.ones(theirs.size, bool) if errors[name].size == theirs.size else error > 0
            if name in indices and indices[name].size == errors[name].size:
                listed = np.isin(np.arange(theirs.size), indices[name])
            their_error[listed] = errors[name] if listed.sum() == errors[name].size else np.inf
        # ADMB's barrier stops a parameter just short of its bound, and its error there is the barrier's.
        on_bound = _on_a_bound(fit, name) & np.isfinite(their_error)
        scale = np.where(on_bound, their_error, np.nan_to_num(error))
        printing = (1e-6 if name in parameters else 5e-5) * abs(theirs)
        agrees = abs(estimate - theirs) <= tolerance * scale + printing
        allowed = tolerance * error + 1e-4 * abs(theirs) * (error == 0)
        is_same = on_bound | (abs(error - their_error) <= allowed)
        if name in parameters and _sums_to_zero(fit, name):
            is_same |= abs(np.sqrt(error**2 + VARIANCE_OF_MEAN) - their_error) <= allowed
        agrees &= np.isnan(their_error) | is_same
        rows |= dict(
            zip(ours.index, zip(estimate, theirs, error, their_error, agrees, strict=True), strict=True)
        )
    table = pd.DataFrame.from_dict(
        rows, orient="index", columns=["estimate", "admb", "std_error", "admb_std_error", "agrees"]
    )
    unmatched = [name for name in stored if name not in fit.estimates and name not in parameters]
    table.attrs = {"passed": bool(fit.converged and table["agrees"].all()), "unmatched": unmatched}
    return table.rename_axis("name")


def _on_a_bound(fit: Fit, name: str) -> np.ndarray:
    """Return a mask of a quantity's elements that are on a bound.

    In a saved fit, only the warnings tell those from elements that are fixed.
    """
    own = " ".join(text for text in fit.warnings if text.startswith((f"{name} ", f"{name}[")))
    is_at_bound = [f" bound ({value:g})" in own for value in np.ravel(fit.estimates[name])]
    return np.array(is_at_bound, bool) & (np.ravel(fit.std_errors[name]) == 0)


def _sums_to_zero(fit: Fit, name: str) -> bool:
    values = np.asarray(fit.estimates[name])
    return bool(values.any() and abs(values.sum()) < 1e-9 * abs(values).max())


def _renamed(
    values: Mapping[str, np.ndarray], names: Names, known: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Give ADMB's values the model's names, and join `a[1]`, `a[2]` and so on into one vector `a`."""
    ours, joined = {files.token(name): name for name in known} | dict(names or {}), dict[str, np.ndarray]()
    for name, value in values.items():
        stem = name if name in ours else re.sub(r"(\[\d+\])+$", "", name)
        joined[ours.get(stem, stem)] = np.append(joined.get(ours.get(stem, stem), []), value)
    return joined
