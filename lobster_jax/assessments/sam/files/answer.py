"""sam-answer.json: SAM's answer, kept with the text files that were made from its saved fit."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ....cases.stored_answer import StoredAnswer
from ....core.errors import InputError
from ....core.storage import FORMAT_VERSION, check_version
from ....io.text import read_text
from .saved_estimates import answer_with

_ARRAYS = ("estimates", "series", "std_errors")


def answer_text(answer: StoredAnswer, texts: Mapping[str, str]) -> str:
    """`texts` are the files that define the model, by their usual names."""

    def listed(values: object) -> list[float | None]:
        return [value if np.isfinite(value) else None for value in np.asarray(values, float).ravel().tolist()]

    content = {
        "format_version": FORMAT_VERSION,
        "objective": listed(answer.objective)[0],
        **{part: {name: listed(x) for name, x in getattr(answer, part).items()} for part in _ARRAYS},
        "files": {name: _digest(text) for name, text in texts.items()},
    }
    return json.dumps(content, indent=1) + "\n"


def read_answer(path: Path, files: Mapping[str, Path]) -> tuple[StoredAnswer, list[str]]:
    """Also returns the names of those `files` that were changed, added or removed since it was written."""
    try:
        content = json.loads(read_text(path))
        check_version(content["format_version"], path)
        arrays = ({name: np.array(x, float) for name, x in content[part].items()} for part in _ARRAYS)
        answer = answer_with(float(np.array(content["objective"], float)), *arrays)
        digests = dict(content["files"])
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InputError(f"{path}: is damaged. Remove it, or make the case again with `init`.") from None
    now = {name: _digest(read_text(file)) for name, file in files.items()}
    return answer, [name for name in sorted({*now, *digests}) if now.get(name) != digests.get(name)]


def _digest(text: str) -> str:
    """Of the words alone, so that other line ends, blanks and comments change nothing."""
    lines = [re.findall(r'[^\s,;"]+', line.partition("#")[0]) for line in text.splitlines()]
    return hashlib.sha256(json.dumps([line for line in lines if line]).encode()).hexdigest()
