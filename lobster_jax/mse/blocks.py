"""An evaluation cut into blocks of replicates, which may run on any thread, device or machine."""

import concurrent.futures
import functools
import hashlib
import io
import itertools
import pickle
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeAlias

import jax
import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.parallel import available_cores, map_blocks
from ..core.storage import write_bytes
from ..jit.compile import usable_devices
from ..jit.program import Call
from ..jit.trace import content_digest, precision
from .loop import (
    Loop,
    OperatingModel,
    Plan,
    Procedure,
    Results,
    is_heavy,
    simulate,
    simulate_one,
    trace_loops,
)
from .pickling import pack

MAX_WAITING = 2000  # Blocks handed to an executor at a time.
INDICATORS, FAULTS = (
    ".",
    "..",
)  # Their names among a block's arrays, which are by procedure, indicator or year, and replicate.
Block = dict[str, np.ndarray]


@dataclass(frozen=True)
class Task:
    """An evaluation as the user gave it, which can travel to a worker.

    Every call of the compiled loop takes `tile` replicates. One width means one machine code, so results
    agree to the last bit however the work is divided.
    """

    truth: OperatingModel
    procedures: Sequence[Procedure]
    plan: Plan
    seed: int
    tile: int
    float32: bool


class Job:
    """A task, traced. Its code and its arrays are fixed from here on."""

    def __init__(self, task: Task) -> None:
        self.task, self.devices = task, usable_devices()
        with _tracing_precision(task.float32):
            groups = trace_loops(task.truth, task.procedures, task.plan)
        self.places, self.loops = [places for places, _ in groups], [loop for _, loop in groups]
        self.tiles = [1 if is_heavy(task.procedures[places[0]]) else task.tile for places in self.places]
        self._calls: dict[jax.Device, list[Call[Results]]] = {}

    def run(self, replicates: range, number: int = 0) -> Block:
        """Blocks take the devices in turn, by their `number`."""
        device, parts = self.devices[number % len(self.devices)], []
        with jax.default_device(device), precision(self.task.float32):
            if device not in self._calls:
                self._calls[device] = list(map(self._start, self.loops, self.tiles))
            for call, tile in zip(self._calls[device], self.tiles, strict=True):
                tiles = [call(first + np.arange(tile)) for first in replicates[::tile]]
                parts.append(
                    _joined(
                        [
                            {INDICATORS: found.indicators, FAULTS: found.faults, **found.records}
                            for found in tiles
                        ],
                        2,
                    )
                )
        order = np.argsort(np.concatenate(self.places)) if parts[1:] else slice(None)
        parts = [{name: x[:, :, : len(replicates)] for name, x in part.items()} for part in parts]
        return {name: x[order] for name, x in _joined(parts, 0).items()}

    def digest(self) -> str:
        """Of the traces and all their inputs, so that a change to either is noticed."""
        loops = [content_digest(loop.replicate, (loop.truth, loop.settings)) for loop in self.loops]
        return hashlib.sha256(repr((self.task.seed, self.places, loops)).encode()).hexdigest()[:24]

    def is_opaque(self) -> bool:
        """Whether it calls back into Python, whose code `digest` cannot see."""
        return any(loop.replicate.summary().opaque for loop in self.loops)

    def _start(self, loop: Loop, tile: int) -> Call[Results]:
        return (simulate_one if tile == 1 else simulate).start(
            (loop, np.asarray(self.task.seed)), (np.arange(tile),)
        )


@contextmanager
def _tracing_precision(float32: bool) -> Iterator[None]:
    """JAX keeps a NumPy constant in the precision that it first met, for as long as any cache holds it.

    A later fit would then use float32's rounding in silence, and only emptying the caches prevents that.
    """
    with precision(float32), ExitStack() as afterwards:
        if float32:
            jax.clear_caches()
            afterwards.callback(jax.clear_caches)
        yield


class DaskClient(Protocol):
    def get_executor(self, *, pure: bool) -> concurrent.futures.Executor: ...


Executor: TypeAlias = concurrent.futures.Executor | DaskClient


def _joined(parts: Sequence[Mapping[str, Array]], axis: int) -> Block:
    if len(parts) == 1:
        return {name: np.asarray(x) for name, x in parts[0].items()}
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}


def run_blocks(
    job: Job,
    blocks: Sequence[range],
    take: Callable[[range, Block], None],
    cores: int | None,
    executor: Executor | None,
    checkpoint: Path | None,
) -> None:
    """Hand each block's results to `take`. They are saved in any `checkpoint` folder, and reused from it."""
    if checkpoint and job.is_opaque():
        warnings.warn(
            "The checkpoint is not used. The rule or operating model calls back into Python, as with "
            "jax.pure_callback or jax.debug.print, so an edit to it could go unnoticed.",
            stacklevel=3,
        )
        checkpoint = None
    digest = job.digest() if checkpoint else ""

    def path(replicates: range) -> Path:
        return Path(checkpoint or "", f"{digest}-{replicates.start}-{replicates.stop}.npz")

    def finish(replicates: range, block: Block) -> None:
        if checkpoint:
            content = io.BytesIO()
            np.savez(content, *block.values(), names=list(block))
            write_bytes(path(replicates), content.getbuffer())
        take(replicates, block)

    left = []
    for replicates in blocks:
        if checkpoint and (saved := _read(path(replicates))):
            take(replicates, saved)
        else:
            left.append(replicates)
    if executor is not None:
        _farm_out(job, left, finish, executor)
    elif left:
        devices = len(job.devices)
        threads = max(devices, available_cores()) if job.devices[0].platform == "cpu" else devices
        map_blocks(
            lambda i: finish(left[i], job.run(left[i], i)),
            range(len(left)),
            threads if cores is None else cores,
        )


def _read(path: Path) -> Block | None:
    try:
        with path.open("rb") as handle, np.load(handle) as saved:
            return {str(name): saved[f"arr_{i}"] for i, name in enumerate(saved["names"])}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def _farm_out(
    job: Job, blocks: list[range], finish: Callable[[range, Block], None], executor: Executor
) -> None:
    """Each task carries the whole job, so a scheduler can run it again anywhere if its worker dies."""
    context = getattr(executor, "_mp_context", None)  # A process pool has no public way to tell.
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "This process pool forks, which makes JAX hang. Write ProcessPoolExecutor(mp_context="
            'multiprocessing.get_context("spawn")), or leave it out to use all local cores.'
        )
    if hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor(pure=False)
    queue, running, packed = enumerate(blocks), dict[Future[Block], range](), pack(job.task)
    digest = job.digest()
    try:
        while True:
            for number, replicates in itertools.islice(queue, MAX_WAITING - len(running)):
                running[executor.submit(_run_packed, packed, digest, replicates, number)] = replicates
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                finish(running.pop(future), future.result())
    finally:
        for future in running:
            future.cancel()


def _run_packed(packed: bytes, digest: str, replicates: range, number: int) -> Block:
    return _unpacked(packed, digest).run(replicates, number)


@functools.lru_cache(2)
def _unpacked(packed: bytes, digest: str) -> Job:
    """A module travels by name, so a worker may hold an older one than the caller does."""
    job = Job(pickle.loads(packed))
    if job.digest() != digest:
        raise InputError(
            "A worker's rule or operating model computes something other than this process's does. It has "
            "another version of one of your modules, or of JAX. Update the workers, and restart them."
        )
    return job
