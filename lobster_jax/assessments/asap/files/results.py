"""What ASAP found: its .par file, and the .std and .rep files of the same run."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ....core.errors import InputError
from ....io.admb import beside, joined_by_name, objective_rounding, read_par, read_std
from ....io.text import read_text

NAMES = {"Freport": "Fbar", "TotJan1B": "TSB", "SSBmsy_report": "Bmsy", "Fmsy_report": "Fmsy"}
STD_DIGITS = 1e-4  # A .std has five figures, and a .rep six. These are shares of a value.
REP_DIGITS = 1e-5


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
