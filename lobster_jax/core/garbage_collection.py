"""Python's garbage collector finds nothing while libraries are imported, and takes a tenth of the time."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused() -> Iterator[None]:
    if not gc.isenabled() or gc.get_freeze_count():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        # Together these move the new objects to the oldest generation without a pass over them.
        gc.freeze()
        gc.unfreeze()
        gc.enable()
