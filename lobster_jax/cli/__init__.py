"""The command line: arguments in, exit code out."""

import io
import sys

from ..core.errors import InputError
from ..core.formatting import without_exponents
from ..core.progress import say
from .commands import BAD_INPUT, NOT_CONVERGED, app

__all__ = ["BAD_INPUT", "NOT_CONVERGED", "app", "main"]


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A name that the terminal cannot show must not end the run.
    try:
        app()
    except InputError as error:
        say(f"Error: {without_exponents(str(error))}")
        sys.exit(BAD_INPUT)
