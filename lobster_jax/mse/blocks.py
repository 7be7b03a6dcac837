"""An evaluation cut into blocks of replicates, which may run on any thread, device or machine."""

import hashlib
import io
import itertools
import zipfile
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..core.parallel import available_cores, map_blocks
from ..core.runtime import on_device, precompile
from ..core.storage import write_bytes
from .indicators import Indicator
from .loop import OperatingModel, Procedure, simulate
from .shipping import pack, run_packed

MOST_WAITING = 2000  # Blocks handed to an executor at a time.
INDICATORS = "."  # Its name among a block's arrays, which are by procedure, indicator or year, and replicate.
Block = dict[str, np.ndarray]
_simulate: Any = simulate


@dataclass(frozen=True)
class Job:
    """Every call of the compiled loop takes `tile` replicates.

    One width means one machine code, so results agree to the last bit however the work is divided.
    `groups` has, for each kind of procedure, its places in the list and its arrays stacked.
    """

    truth: OperatingModel
    groups: list[tuple[list[int], Procedure]]
    indicators: tuple[Indicator, ...]
    keep: tuple[str, ...] | bool
    years: tuple[int, ...]
    seed: int
    tile: int
    float32: bool
    placed: dict[Any, list[tuple[Any, ...]]] = field(default_factory=dict)

    def calls(self, device: Any) -> list[tuple[Any, ...]]:
        """For each group, the arguments of `simulate` but the last. They go to each device once."""
        if device not in self.placed:
            with jax.default_device(device), jax.enable_x64(not self.float32):
                truth, rest = (
                    on_device(self.truth),
                    (self.indicators, self.keep, self.years, jax.random.key(self.seed)),
                )
                self.placed[device] = [
                    (truth, on_device(stack), len(rows), *rest) for rows, stack in self.groups
                ]
        return self.placed[device]

    def run(self, replicates: range, number: int = 0) -> Block:
        """Blocks take the local devices in turn, by their `number`."""
        device, parts = jax.local_devices()[number % jax.local_device_count()], []
        with jax.default_device(device), jax.enable_x64(not self.float32):
            for call in self.calls(device):
                tiles = [_simulate(*call, first + np.arange(self.tile)) for first in replicates[:: self.tile]]
                parts.append(_joined([{INDICATORS: values, **records} for values, records in tiles], 2))
        order = np.argsort(np.concatenate([rows for rows, _ in self.groups])) if parts[1:] else slice(None)
        return {name: x[order, :, : len(replicates)] for name, x in _joined(parts, 0).items()}

    def compile(self) -> None:
        with jax.default_device(device := jax.local_devices()[0]), jax.enable_x64(not self.float32):
            precompile(*((simulate, *call, np.arange(self.tile)) for call in self.calls(device)))

    def digest(self) -> str:
        """Of the programs and all their inputs, so that a change to either is noticed."""
        found = hashlib.sha256(repr((self.seed, [rows for rows, _ in self.groups], self.keep)).encode())
        with jax.enable_x64(not self.float32):
            for call in self.calls(jax.local_devices()[0]):
                found.update(_simulate.lower(*call, np.arange(self.tile)).as_text().encode())
                for leaf in filter(eqx.is_array, jax.tree.leaves(call[:2])):
                    found.update(np.asarray(leaf).tobytes())
        return found.hexdigest()[:24]


def _joined(parts: list[dict[str, Any]], axis: int) -> Block:
    if len(parts) == 1:
        return {name: np.asarray(x) for name, x in parts[0].items()}
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}


def run_blocks(
    job: Job,
    blocks: Sequence[range],
    take: Callable[[range, Block], None],
    cores: int | None,
    executor: Any,
    checkpoint: Path | None,
) -> None:
    """Hand each block's results to `take`. They are saved in any `checkpoint` folder, and reused from it."""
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
        job.compile()
        devices = jax.local_device_count()
        threads = max(devices, available_cores()) if jax.default_backend() == "cpu" else devices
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


def _farm_out(job: Job, blocks: list[range], finish: Callable[[range, Block], None], executor: Any) -> None:
    """Each task carries the whole job, so a scheduler can run it again anywhere if its worker dies."""
    if hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor(pure=False)
    queue, running, packed = enumerate(blocks), dict[Any, range](), pack(replace(job, placed={}))
    try:
        while True:
            for number, replicates in itertools.islice(queue, MOST_WAITING - len(running)):
                running[executor.submit(run_packed, packed, replicates, number)] = replicates
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                finish(running.pop(future), future.result())
    finally:
        for future in running:
            future.cancel()
