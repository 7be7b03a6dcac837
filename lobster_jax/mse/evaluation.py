"""`evaluate`: procedures against an operating model, with the results as a Dataset."""

from __future__ import annotations

import itertools
import os
import threading
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from ..core.arrays import PyTree
from ..core.errors import InputError
from ..core.limits import MAX_REPLICATES, MAX_YEARS
from ..core.progress import progress
from ..core.storage import PathLike
from ..jit.compile import current_device
from .blocks import FAULTS, INDICATORS, Block, Executor, Job, Task, run_blocks
from .indicators import Count, Indicator
from .loop import OperatingModel, Plan, Procedure, default_indicators, is_heavy
from .nan_checks import INVALID, NEGATIVE, Faults, fault_warnings

if TYPE_CHECKING:
    import xarray as xr

CPU_TILE, GPU_TILE = 128, 16_384  # The first stays in a CPU's cache; the second is to fill a GPU.
BLOCK_BYTES = 64_000_000  # The most that a block's results may take, unless one tile's take more.
HEAVY_BLOCK = 4  # Replicates, where each takes seconds.
FAILED = "failed_fits"
MAX_RECORDED = 10  # A guess at how many trajectories "all" are, for sizing blocks.


def evaluate(
    operating_model: OperatingModel,
    procedures: Procedure | Sequence[Procedure] | Mapping[str, Procedure],
    *,
    replicates: int = 1000,
    seed: int = 0,
    indicators: Mapping[str, Indicator] | None = None,
    trajectories: bool | Sequence[str] = False,
    block_size: int | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    float32: bool = False,
) -> xr.Dataset:
    """Simulate each procedure managing the stock, all with the same random numbers.

    A replicate's results depend on `seed` and its number alone: not on `replicates`, `block_size`,
    `cores` or the other procedures.

    Args:
        operating_model: The simulated truth, with `years`, `init` and `step`.
        procedures: One, a list, or a dict by name. Those of one class compile once between them.
        indicators: By name, in place of the operating model's own.
        trajectories: Also keep the yearly values of these recorded variables, or of all if true.
        block_size: Replicates in each piece of work. Blocks are spread over all local cores and devices.
        executor: Run the blocks on a Dask `Client`, or any `concurrent.futures` executor.
        checkpoint: A folder that keeps finished blocks, so that the same call takes up an interrupted one.
        float32: Compute in single precision, which most GPUs do far faster. The random numbers then differ,
            and JAX's in-memory caches are cleared before and after.

    Returns:
        Each indicator by procedure and replicate, and each trajectory by year too. The procedures'
        numeric settings are coordinates. A run whose TAC or state is not a number has NaN for every
        indicator, and is counted in `pct_invalid`. A TAC below zero is taken as zero, and counted in
        `pct_negative_tac`. Those two are there only if it happened.
    """
    if not 1 <= replicates <= MAX_REPLICATES or (block_size is not None and block_size < 1):
        raise InputError(
            f"evaluate needs replicates from 1 to {MAX_REPLICATES:,}, and a block_size of 1 or more."
        )
    named = _named(procedures)
    truth = _checked(operating_model, "operating model")
    if not hasattr(truth, "years"):
        raise InputError(
            "The operating model has no `years`. Add a field such as `years = range(2025, 2055)`."
        )
    span = operating_model.years
    years = tuple(
        map(int, itertools.islice(range(1, span + 1) if isinstance(span, int) else span, MAX_YEARS + 1))
    )
    if not 0 < len(years) <= MAX_YEARS or years != tuple(range(years[0], years[-1] + 1)):
        raise InputError(f"The operating model's `years` must be from 1 to {MAX_YEARS} consecutive years.")
    chosen = dict(indicators or default_indicators(truth))
    keep = trajectories if isinstance(trajectories, bool) else tuple(np.atleast_1d(trajectories).tolist())
    if any(hasattr(procedure, "failed") for procedure in named.values()):
        chosen.setdefault(FAILED, Count("failed"))
    numbers = len(named) * (len(chosen) + len(years) * (MAX_RECORDED if keep is True else len(keep or ())))
    check_size(numbers * replicates)
    fitting = max(BLOCK_BYTES // (8 * numbers), 1)
    tile = (
        CPU_TILE
        if current_device().platform == "cpu"
        else int(np.clip(2 ** int(np.log2(4 * fitting)), CPU_TILE, GPU_TILE))
    )
    # By default a few dozen blocks, so that cores finish together and an interruption loses little.
    size = tile * (
        -(-block_size // tile) if block_size else max(min(replicates // 32, fitting, 2**15) // tile, 1)
    )
    if any(map(is_heavy, named.values())):
        size = block_size or HEAVY_BLOCK
    plan = Plan(tuple(chosen.values()), keep, years)
    job = Job(Task(truth, list(named.values()), plan, seed, tile, float32))
    blocks = [range(first, min(first + size, replicates)) for first in range(0, replicates, size)]

    results, faults = (
        np.empty((len(chosen), len(named), replicates)),
        np.empty((2, len(named), replicates), bool),
    )
    kept, lock = dict[str, np.ndarray](), threading.Lock()
    with progress("Projecting", replicates) as tick:

        def take(block: range, found: Block) -> None:
            span = slice(block.start, block.stop)
            results[..., span] = found.pop(INDICATORS).swapaxes(0, 1)
            faults[..., span] = found.pop(FAULTS).swapaxes(0, 1)
            for name, record in found.items():
                with lock:
                    if name not in kept:
                        kept[name] = np.empty((len(named), replicates, len(years), *record.shape[3:]))
                kept[name][:, span] = record.swapaxes(1, 2)
            tick(len(block))

        run_blocks(job, blocks, take, cores, executor, Path(checkpoint) if checkpoint else None)
    happened = Faults._make(faults)
    for text in fault_warnings(list(named), happened, dict(zip(chosen, results, strict=True))):
        warnings.warn(text, stacklevel=2)
    dataset = _dataset(named, chosen, results, kept, years, seed)
    for name, runs in ((INVALID, happened.invalid), (NEGATIVE, happened.negative)):
        if runs.any():
            dataset[name] = (("procedure", "replicate"), 100.0 * runs, {"over_replicates": "mean"})
    return dataset


def check_size(numbers: int) -> None:
    """Refuse results that would take over half of this machine's memory."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 64e9
    if 8 * numbers > memory / 2:
        raise InputError(
            f"The results would take {8 * numbers / 1e9:.0f} GB, over the limit of half this machine's "
            "memory. "
            "Ask for fewer replicates, rules, indicators or trajectories."
        )


def _checked(module: PyTree, what: str) -> PyTree:
    if not (hasattr(type(module), "init") and hasattr(type(module), "step")):
        raise InputError(
            f"The {what} {module!r} must be an instance of an equinox Module with `init` and `step`."
        )
    return module


def _named(procedures: object) -> dict[str, Procedure]:
    if not isinstance(procedures, Mapping):
        listed = list(procedures) if isinstance(procedures, Sequence) else [procedures]
        procedures = {f"{type(procedure).__name__} {i + 1}": procedure for i, procedure in enumerate(listed)}
    if not procedures:
        raise InputError("There are no procedures to evaluate. Give at least one.")
    return {str(name): _checked(procedure, "procedure") for name, procedure in procedures.items()}


def _dataset(
    procedures: dict[str, Procedure],
    indicators: dict[str, Indicator],
    results: np.ndarray,
    kept: dict[str, np.ndarray],
    years: tuple[int, ...],
    seed: int,
) -> xr.Dataset:
    from .result import Performance

    dims = ("procedure", "replicate")
    variables: dict[str, object] = {
        name: (dims, values, {"over_replicates": indicator.over_replicates})
        for (name, indicator), values in zip(indicators.items(), results, strict=True)
    }
    for name, values in kept.items():
        if name in variables:
            raise InputError(f"'{name}' names both an indicator and a trajectory. Rename the indicator.")
        variables[name] = (
            (*dims, "year", *(f"{name}_dim_{axis}" for axis in range(values.ndim - 3))),
            values,
        )

    taken = {*variables, *dims, "year", "kind"}
    settings: dict[str, np.ndarray] = defaultdict(lambda: np.full(len(procedures), np.nan))
    for row, procedure in enumerate(procedures.values()):
        for name, value in getattr(procedure, "__dict__", {}).items():
            if eqx.is_array_like(value) and np.ndim(value) == 0:
                settings[f"{name}_setting" if name in taken else name][row] = value
    coords: dict[str, object] = {"procedure": list(procedures), "replicate": np.arange(results.shape[2])}
    coords["kind"] = ("procedure", [type(procedure).__name__ for procedure in procedures.values()])
    coords |= {name: ("procedure", values) for name, values in settings.items()}
    return Performance(variables, coords | ({"year": list(years)} if kept else {}), {"seed": seed})
