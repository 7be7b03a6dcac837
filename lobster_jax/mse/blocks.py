"""An evaluation cut into blocks of replicates, which may run on any thread, device or machine."""

import concurrent.futures
import functools
import hashlib
import io
import pickle
import warnings
import zipfile
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

import jax
import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.parallel import available_cores, map_blocks
from ..core.storage import write_bytes
from ..jit.compile import usable_devices
from ..jit.data import split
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


class Piece(NamedTuple):
    """Some replicates of the operating model at this place in a task's `truths`."""

    model: int
    replicates: range


@dataclass(frozen=True)
class Task:
    """An evaluation as the user gave it, which can travel to a worker.

    Every call of the compiled loop takes `tile` replicates. One width means one machine code, so results
    agree to the last bit however the work is divided.
    """

    truths: Sequence[OperatingModel]
    procedures: Sequence[Procedure]
    plan: Plan
    seed: int
    tile: int
    float32: bool

    def seed_of(self, model: int) -> int:
        """The first operating model takes the seed itself, and each other takes one that is made from it."""
        if model == 0:
            return self.seed
        return int(np.random.SeedSequence([self.seed % 2**64, model]).generate_state(1)[0] >> 1)


class Job:
    """A task, traced. Its code and its arrays are fixed from here on."""

    def __init__(self, task: Task) -> None:
        self.task, self.devices = task, usable_devices()
        self.loops: list[list[Loop]] = []  # By operating model, and by group of procedures.
        by_structure: dict[Hashable, list[tuple[list[int], Loop]]] = {}
        with _tracing_precision(task.float32):
            for truth in task.truths:
                parts = split(truth)
                form = parts.form if _is_hashable(parts.form) else id(truth)
                if form not in by_structure:
                    by_structure[form] = trace_loops(truth, task.procedures, task.plan)
                self.loops.append([loop._replace(truth=parts.arrays) for _, loop in by_structure[form]])
        self.places = [places for places, _ in by_structure[form]]
        self.tiles = [1 if is_heavy(task.procedures[places[0]]) else task.tile for places in self.places]
        self._calls: dict[tuple[jax.Device, int], list[Call[Results]]] = {}

    def run(self, piece: Piece, number: int = 0) -> Block:
        """Blocks take the devices in turn, by their `number`."""
        (model, replicates), device, parts = piece, self.devices[number % len(self.devices)], []
        with jax.default_device(device), precision(self.task.float32):
            if (device, model) not in self._calls:
                self._calls[device, model] = self._start(model)
            for call, tile in zip(self._calls[device, model], self.tiles, strict=True):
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
        loops = [content_digest(own.replicate, (own.truth, own.settings)) for own in chain(*self.loops)]
        return hashlib.sha256(repr((self.task.seed, self.places, loops)).encode()).hexdigest()[:24]

    def is_opaque(self) -> bool:
        """Whether it calls back into Python, whose code `digest` cannot see."""
        return any(loop.replicate.summary().opaque for loop in chain(*self.loops))

    def _start(self, model: int) -> list[Call[Results]]:
        seed = np.asarray(self.task.seed_of(model))
        return [
            (simulate_one if tile == 1 else simulate).start((loop, seed), (np.arange(tile),))
            for loop, tile in zip(self.loops[model], self.tiles, strict=True)
        ]


def _is_hashable(form: Hashable) -> bool:
    try:
        hash(form)
    except TypeError:  # A static field holds a list or an array.
        return False
    return True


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
    blocks: Sequence[Piece],
    take: Callable[[Piece, Block], None],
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

    def path(piece: Piece) -> Path:
        return Path(
            checkpoint or "", f"{digest}-{piece.model}-{piece.replicates.start}-{piece.replicates.stop}.npz"
        )

    def finish(piece: Piece, block: Block) -> None:
        if checkpoint:
            content = io.BytesIO()
            np.savez(content, *block.values(), names=list(block))
            write_bytes(path(piece), content.getbuffer())
        take(piece, block)

    left = []
    for piece in blocks:
        if checkpoint and (saved := _read(path(piece))):
            take(piece, saved)
        else:
            left.append(piece)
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
    job: Job, blocks: list[Piece], finish: Callable[[Piece, Block], None], executor: Executor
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
    queue, running, packed = enumerate(blocks), dict[Future[Block], Piece](), pack(job.task)
    digest = job.digest()
    try:
        while True:
            for number, piece in islice(queue, MAX_WAITING - len(running)):
                running[executor.submit(_run_packed, packed, digest, piece, number)] = piece
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                finish(running.pop(future), future.result())
    finally:
        for future in running:
            future.cancel()


def _run_packed(packed: bytes, digest: str, piece: Piece, number: int) -> Block:
    return _unpacked(packed, digest).run(piece, number)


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
