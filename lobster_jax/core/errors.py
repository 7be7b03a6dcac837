"""The error for anything a user can put right."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input: a file, a setting or a model. The message names the place and the remedy."""


class CannotJudge(InputError):
    """A check applies to this model, but something that it assumes is false or cannot be known."""


class ProjectionCaution(UserWarning):
    """A forecast, reference point or operating model rests on something that the data do not show."""


class NoisyProjection(ProjectionCaution):
    """An operating model takes an index's noise as variation in production."""


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence offering the known name nearest to `name`, or else all of them."""
    by_folded = {str(option).casefold(): str(option) for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Choose from: {', '.join(by_folded.values())}." if by_folded else "There are none."


def require_known(names: Iterable[object], known: Iterable[object], what: str) -> None:
    """Refuse the first of `names` that is not in `known`; `what` says what kind of thing it is."""
    options = list(known)
    for name in names:
        if name not in options:
            raise InputError(f"There is no {what} '{name}'. {suggest(name, options)}")
