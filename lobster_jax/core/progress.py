"""Progress bars in a terminal or a notebook, and none in a log."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_showing = threading.Lock()


def say(message: str) -> None:
    """Print one line on standard error, which leaves standard output to results."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function, safe to call from any thread, that advances a bar. Only the outermost bar shows."""
    if _showing.locked() or not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield lambda count: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets tqdm warns, then draws a text bar.
        from tqdm.auto import tqdm

    lock = threading.Lock()
    layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}<{remaining}"
    with _showing, tqdm(total=total, desc=description, leave=False, delay=0.3, bar_format=layout) as bar:

        def advance(count: int) -> None:
            with lock:
                bar.update(count)

        yield advance
