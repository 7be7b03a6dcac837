"""An assessment from a saved fit or a folder, with what was used, what was not, and the stored answer."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from ....cases.case import located
from ....cases.stored_answer import StoredAnswer
from ....core.errors import InputError
from ....core.progress import say
from ....core.storage import PathLike
from ....engine.model.labels import listing
from ....io.ices import read_keys
from ..configuration import BadKey, unknown_keys
from ..data import Data
from ..estimation import model
from .answer import read_answer
from .inputs import Inputs, Notes
from .locating import ANSWER, ICES_FILES, STARTS, Layout, find_layout, shown
from .saved_estimates import SOURCE, stored_answer, stored_changes
from .saved_fit import SavedFit, inputs_of
from .starts import read_starts
from .text import agrees_with, configuration_of, inputs_in

NO_SAVED_FIT = (
    "Not checked against SAM, because there is no saved fit with these files. Text files do not record the "
    "weights, fixed parameters or tags that an R script may have added. If you have the fit (such as "
    "model.RData), put it in the folder."
)


@dataclass(frozen=True)
class Reading:
    """`files` are those that were used. Without an `answer`, `why_unchecked` says why there is none."""

    inputs: Inputs
    data: Data
    files: list[Path]
    notes: Notes
    is_saved_fit: bool
    answer: StoredAnswer | None
    why_unchecked: str = ""


def read(folder: PathLike) -> Data:
    """The assessment in a saved fit (.RData, .Rda or .rds), or in a folder as it lies.

    The folder may hold ICES files such as cn.dat, or be a project of stockassessment.org or ICES TAF. If it
    has a saved fit, everything comes from that, and `model` starts at SAM's estimates. What was assumed, and
    any file that was not used, is printed. A damaged file, or an option that is not supported, is refused by
    name.

    Args:
        folder: The folder, or the file of the saved fit.
    """
    reading = read_assessment(Path(folder))
    for text in filter(None, (*reading.notes.notices, *reading.notes.cautions, reading.why_unchecked)):
        say(text)
    return reading.data


def read_assessment(
    path: Path, configuration: Path | None = None, saved_fit: Literal[False] | None = None
) -> Reading:
    """With a `configuration`, or with `saved_fit` false, the text files are used whatever else is there."""
    if path.is_file():
        return _from_saved_fit(SavedFit.open(path))
    if not path.is_dir():
        raise InputError(f"{path}: does not exist. Give a saved fit, or a folder of ICES files.")
    is_a_case = (path / "case.toml").is_file()  # A case holds all that it needs.
    layout = find_layout(path, configuration, saved_fit, looks_beside=not is_a_case)
    if layout.saved_fit is None:
        return _from_text(path, layout)
    reading = _from_saved_fit(layout.saved_fit)
    if layout.is_from_outside and not agrees_with(reading.inputs, "cn.dat", layout.tables["cn.dat"]):
        if layout.configuration is None:
            raise InputError(
                f"{path}: has no configuration, and {layout.saved_fit.path}, which lies beside it, was "
                "fitted to another catch. Put this assessment's model.cfg or saved fit in the folder. An "
                "empty model.cfg asks for SAM's defaults."
            )
        return _from_text(path, replace(layout, saved_fit=None, others=[*layout.others, *reading.files]))
    _note_text_beside_a_fit(path, layout, reading)
    return reading


def _from_saved_fit(saved: SavedFit) -> Reading:
    notes = Notes()
    with located(saved.path):
        try:
            inputs = inputs_of(saved, notes)
            data = inputs.data(notes)
            data = data.replaced(parameters=stored_changes(saved, model(data).parameters))
            answer = stored_answer(saved, model(data).parameters)
        except InputError:
            raise
        except (IndexError, ValueError):
            saved.refuse(
                "the parts of the fit do not have the sizes that SAM gives them. Save it again in R."
            )
    notes.notices.insert(
        0,
        f"The data, configuration and weights come from {saved.path.name}, and the fit starts at its "
        "estimates.",
    )
    return Reading(inputs, data, [saved.path], notes, True, answer)


def _note_text_beside_a_fit(folder: Path, layout: Layout, reading: Reading) -> None:
    texts = layout.tables | ({"model.cfg": layout.configuration} if layout.configuration else {})
    differing = [
        path
        for name, path in texts.items()
        if name not in (*ICES_FILES, "model.cfg") or not agrees_with(reading.inputs, name, path)
    ]
    if differing:
        reading.notes.cautions.append(
            f"The saved fit, {shown(reading.files, folder)}, is used. It does not hold what is in "
            f"{shown(differing, folder)}, and that text is NOT used. An R script may have changed the data "
            "before the fit. If the text is newer, make a case with `lobster-jax init sam`, and edit that."
        )
    if unused := [path for path in (*texts.values(), *layout.others) if path not in differing]:
        reading.notes.notices.append(
            f"The saved fit defines the run, so {shown(unused, folder)} were not used."
        )


def _from_text(folder: Path, layout: Layout) -> Reading:
    notes, tables, file = Notes(), layout.tables, layout.configuration
    keys = read_keys(file) if file else {}
    try:
        inputs = inputs_in(folder, tables, configuration_of(keys), notes)
        data = inputs.data(notes)
    except BadKey as error:
        place = f"{file}, line {keys[error.key].line}" if error.key in keys else f"{folder}, by default"
        raise InputError(f"{place}: {error}") from None
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(folder)) else f"{folder}: {error}") from None
    if STARTS in tables:
        data = data.replaced(parameters=read_starts(tables[STARTS], model(data).parameters, notes))

    if not keys:
        notes.cautions.append(
            "There are no settings in a model.cfg, so SAM's defaults are used. Few real assessments use "
            "those. Put the assessment's configuration or its saved fit in the folder."
        )
    elif file and (file.name.casefold() != "model.cfg" or file.parent != folder):
        told = notes.cautions if layout.is_from_outside else notes.notices
        told.append(f"The configuration is read from {shown([file], folder)}.")
    if file and (unknown := unknown_keys(dict.fromkeys(keys, ()))):
        notes.cautions.append(
            f"{file.name}: {', '.join(unknown)} is not known here, and is NOT used. Check that SAM did not "
            "use it."
        )
    if layout.others:
        notes.cautions.append(
            f"These files look like inputs, but are NOT used: {shown(layout.others, folder)}. If an R script "
            "added weights, tags or surveys from them, this is a different model from SAM's."
        )
    files = tables | ({"model.cfg": file} if file else {})
    return Reading(inputs, data, list(files.values()), notes, False, *_kept_answer(files))


def _kept_answer(files: dict[str, Path]) -> tuple[StoredAnswer | None, str]:
    """The answer that `init` kept, if it still applies; and otherwise why there is none."""
    if ANSWER not in files:
        return None, NO_SAVED_FIT
    answer, changed = read_answer(files[ANSWER], {name: own for name, own in files.items() if name != ANSWER})
    if changed:
        return None, f"Not compared with {SOURCE}, because of changes to {listing(changed)} since that fit."
    return answer, ""
