"""Other work for the time in which a long compilation would leave a core idle."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_offered: ContextVar[Callable[[], object] | None] = ContextVar("offered", default=None)


@contextmanager
def meanwhile(work: Callable[[], object] | None) -> Iterator[None]:
    """Offer work that has to be done in any case. It may not be taken up."""
    token = _offered.set(work)
    try:
        yield
    finally:
        _offered.reset(token)


def use_the_wait() -> None:
    """Do any work that was offered, on this thread."""
    if work := _offered.get():
        _offered.set(None)
        work()
