"""Independent blocks of work spread over the cores.

Threads suffice, because JAX releases the interpreter lock while compiled code runs. Do not run vmapped
factorisations of large matrices this way: jaxlib spreads those over its own threads, and two at once can
deadlock.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from .errors import InputError

if TYPE_CHECKING:
    from distributed import Client

Block = TypeVar("Block")
Result = TypeVar("Result")
# One for each `map_blocks` that this thread is working for.
_cancel_signals: ContextVar[tuple[threading.Event, ...]] = ContextVar("cancel_signals", default=())
_offered: ContextVar[Callable[[], object] | None] = ContextVar("offered", default=None)


def available_cores() -> int:
    """The cores this process may use, which on a cluster is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_blocks(
    work: Callable[[Block], Result], blocks: Iterable[Block], cores: int | None = None
) -> list[Result]:
    """`work` applied to each block, in the blocks' order, on the caller's device and in its precision.

    An error or Ctrl-C drops the blocks not begun, and stops the rest when they next call a compiled program.
    """
    if cores is not None and cores < 1:
        raise InputError(f"cores is {cores}. Give 1 or more, or leave it out to use them all.")
    cancelled = threading.Event()
    signals = (*_cancel_signals.get(), cancelled)
    device, x64 = jax.config.jax_default_device, jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run(block: Block) -> Result:
        _cancel_signals.set(signals)
        with jax.default_device(device), jax.enable_x64(x64):
            return work(block)

    pool = ThreadPoolExecutor(cores or available_cores(), thread_name_prefix="lobster-jax-block")
    try:
        # The limit must be set here. threadpoolctl ignores every thread but the first that ever set one.
        with single_threaded_blas:
            return list(pool.map(run, blocks))
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def stop_if_cancelled() -> None:
    if any(signal.is_set() for signal in _cancel_signals.get()):
        raise _Cancelled


def is_in_a_block() -> bool:
    """Whether `map_blocks` is running this code, in which case the other cores have their own work."""
    return bool(_cancel_signals.get())


class _Cancelled(BaseException):
    """Ends a block whose result nobody is waiting for. Like Ctrl-C, it passes any `except Exception`."""


def dask_client(address: str) -> "Client":
    """A connection to a Dask scheduler, to use in a `with`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. Install lobster-jax with its extra: pip install '.[dask]'."
        ) from None
    try:
        return Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address that it printed."
        ) from None


class _SingleThreadedBlas:
    """While any thread is inside this, BLAS uses one thread: its idle ones spin, and starve compiled code."""

    def __init__(self) -> None:
        self.lock, self.inside = threading.Lock(), 0

    @functools.cached_property
    def controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self.lock:
            if not self.inside:
                self.limits = self.controller.limit(limits=1, user_api="blas")
            self.inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.inside -= 1
            if not self.inside:
                self.limits.restore_original_limits()


single_threaded_blas = _SingleThreadedBlas()


@contextmanager
def while_compiling(work: Callable[[], object] | None) -> Iterator[None]:
    """Offer work that has to be done in any case. It may not be taken up."""
    token = _offered.set(work)
    try:
        yield
    finally:
        _offered.reset(token)


def run_offered_work() -> None:
    """Do any work that was offered, on this thread."""
    if work := _offered.get():
        _offered.set(None)
        work()
