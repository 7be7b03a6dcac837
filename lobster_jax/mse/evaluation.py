"""`evaluate`: procedures against an operating model, with the results as a Dataset."""

from __future__ import annotations

import itertools
import os
import threading
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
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
from .blocks import FAULTS, INDICATORS, Block, Executor, Job, Piece, Task, run_blocks
from .controls import settings_of, under_controls, without_controls
from .indicators import WORST_YEAR, Count, Indicator
from .loop import OperatingModel, Plan, Procedure, default_indicators, is_heavy, yearly_name
from .management import Management
from .nan_checks import INVALID, NEGATIVE, Faults, fault_warnings
from .reference_set import MODEL, ReferenceSet, Truths

if TYPE_CHECKING:
    import xarray as xr

CPU_TILE, GPU_TILE = 128, 16_384  # The first stays in a CPU's cache; the second is to fill a GPU.
BLOCK_BYTES = 64_000_000  # The most that a block's results may take, unless one tile's take more.
HEAVY_BLOCK = 4  # Replicates, where each takes seconds.
FAILED = "failed_fits"
MAX_RECORDED = 10  # A guess at how many trajectories "all" are, for sizing blocks.


def evaluate(
    operating_model: Truths,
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
    management: Management | None = None,
) -> xr.Dataset:
    """Simulate each procedure managing the stock, all with the same random numbers.

    A replicate's results depend on `seed` and its number alone: not on `replicates`, `block_size`,
    `cores` or the other procedures.

    Args:
        operating_model: The simulated truth, with `years`, `init` and `step`; or an `mse.ReferenceSet`.
        procedures: One, a list, or a dict by name. Those of one class compile once between them.
        indicators: By name, in place of the operating model's own.
        trajectories: Also keep the yearly values of these recorded variables, or of all if true.
        block_size: Replicates in each piece of work. Blocks are spread over all local cores and devices.
        executor: Run the blocks on a Dask `Client`, or any `concurrent.futures` executor.
        checkpoint: A folder that keeps finished blocks, so that the same call takes up an interrupted one.
        float32: Compute in single precision, which most GPUs do far faster. The random numbers then differ,
            and JAX's in-memory caches are cleared before and after.
        management: An `mse.Management`: the TAC cycle, the data lag, limits on change and overcatch.

    Returns:
        Each indicator by procedure and replicate, and each trajectory by year too. The procedures'
        numeric settings are coordinates. A run whose TAC or state is not a number has NaN for every
        indicator, and is counted in `pct_invalid`. A TAC below zero is taken as zero, and counted in
        `pct_negative_tac`. Those two are there only if it happened. A reference set adds the axis
        `operating_model`, with each model's `weight` as a coordinate.
    """
    if not 1 <= replicates <= MAX_REPLICATES or (block_size is not None and block_size < 1):
        raise InputError(
            f"evaluate needs replicates from 1 to {MAX_REPLICATES:,}, and a block_size of 1 or more."
        )
    if not isinstance(management, Management | None):
        raise InputError("management must be an mse.Management, such as mse.Management(interval=3).")
    named, members = _named(procedures), _members(operating_model)
    years = _shared_years(members)
    for truth, procedure in itertools.product(members.values(), named.values()):
        under_controls(truth, procedure)  # Their values can be checked only here, before they are traced.
    chosen = dict(indicators or default_indicators(next(iter(members.values()))))
    keep = trajectories if isinstance(trajectories, bool) else tuple(np.atleast_1d(trajectories).tolist())
    if any(hasattr(procedure, "failed") for procedure in named.values()):
        chosen.setdefault(FAILED, Count("failed"))
    series = MAX_RECORDED if keep is True else len(keep or ())
    series += sum(indicator.over_replicates == WORST_YEAR for indicator in chosen.values())
    numbers = len(named) * (len(chosen) + len(years) * series)
    check_size(numbers * replicates * len(members))
    tile, size = _block_sizes(numbers, replicates * len(members), block_size)
    if any(map(is_heavy, named.values())):
        size = block_size or HEAVY_BLOCK
    plan = Plan(tuple(chosen.values()), keep, years, management or Management())
    job = Job(Task(list(members.values()), list(named.values()), plan, seed, tile, float32))
    pieces = [
        Piece(model, range(first, min(first + size, replicates)))
        for model in range(len(members))
        for first in range(0, replicates, size)
    ]

    found = _Gathered(len(chosen), (len(named), len(members), replicates))
    with progress("Projecting", replicates * len(members)) as tick:

        def take(piece: Piece, block: Block) -> None:
            found.add(piece, block)
            tick(len(piece.replicates))

        run_blocks(job, pieces, take, cores, executor, Path(checkpoint) if checkpoint else None)
    by_run = dict(zip(chosen, found.indicators.reshape(len(chosen), len(named), -1), strict=True))
    for text in fault_warnings(list(named), Faults._make(found.faults.reshape(2, len(named), -1)), by_run):
        warnings.warn(text, stacklevel=2)
    of_the_set = operating_model.coordinates() if isinstance(operating_model, ReferenceSet) else {}
    dataset = _dataset(named, chosen, found, years, seed, reserved=of_the_set)
    return dataset.assign_coords(of_the_set) if of_the_set else dataset.isel({MODEL: 0})


class _Gathered:
    """The results so far. Each is by procedure, operating model and replicate, and a record then by year."""

    def __init__(self, indicators: int, shape: tuple[int, int, int]) -> None:
        self.shape, self.lock = shape, threading.Lock()
        self.indicators, self.faults = np.empty((indicators, *shape)), np.empty((2, *shape), bool)
        self.records: dict[str, np.ndarray] = {}

    def add(self, piece: Piece, block: Block) -> None:
        model, span = piece.model, slice(piece.replicates.start, piece.replicates.stop)
        self.indicators[..., model, span] = block.pop(INDICATORS).swapaxes(0, 1)
        self.faults[..., model, span] = block.pop(FAULTS).swapaxes(0, 1)
        for name, record in block.items():
            with self.lock:
                if name not in self.records:
                    dtype = record.dtype if name.startswith(".") else float
                    self.records[name] = np.empty((*self.shape, record.shape[1], *record.shape[3:]), dtype)
            self.records[name][:, model, span] = record.swapaxes(1, 2)


def _block_sizes(numbers: int, replicates: int, block_size: int | None) -> tuple[int, int]:
    """Return the replicates in one call of the loop, and in one block. Each gives so many `numbers`."""
    fitting, tile = max(BLOCK_BYTES // (8 * numbers), 1), CPU_TILE
    if current_device().platform != "cpu":
        tile = int(np.clip(2 ** int(np.log2(4 * fitting)), CPU_TILE, GPU_TILE))
    if block_size:
        return tile, tile * -(-block_size // tile)
    # By default a few dozen blocks, so that cores finish together and an interruption loses little.
    return tile, tile * max(min(replicates // 32, fitting, 2**15) // tile, 1)


def _members(truths: Truths) -> dict[str, OperatingModel]:
    if isinstance(truths, Mapping | list | tuple) and not hasattr(truths, "step"):
        raise InputError("To use several operating models, give mse.ReferenceSet({name: model, ...}).")
    members = truths.models if isinstance(truths, ReferenceSet) else {"": truths}
    return {name: _checked(truth, "operating model") for name, truth in members.items()}


def years_of(truth: OperatingModel) -> tuple[int, ...]:
    if not hasattr(truth, "years"):
        raise InputError(
            "The operating model has no `years`. Add a field such as `years = range(2025, 2055)`."
        )
    span = range(1, truth.years + 1) if isinstance(truth.years, int) else truth.years
    years = tuple(map(int, itertools.islice(span, MAX_YEARS + 1)))
    if not 0 < len(years) <= MAX_YEARS or years != tuple(range(years[0], years[-1] + 1)):
        raise InputError(f"The operating model's `years` must be from 1 to {MAX_YEARS} consecutive years.")
    return years


def _shared_years(members: Mapping[str, OperatingModel]) -> tuple[int, ...]:
    (first, years), *others = ((name, years_of(truth)) for name, truth in members.items())
    for name, own in others:
        if own != years:
            raise InputError(
                f"'{first}' runs from {years[0]} to {years[-1]}, and '{name}' from {own[0]} to {own[-1]}. "
                "Give every operating model of a reference set the same years."
            )
    return years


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
        procedures = {f"{_class_name(procedure)} {i + 1}": procedure for i, procedure in enumerate(listed)}
    if not procedures:
        raise InputError("There are no procedures to evaluate. Give at least one.")
    for procedure in procedures.values():
        _checked(without_controls(procedure), "procedure")  # The one inside any controls.
    return {str(name): _checked(procedure, "procedure") for name, procedure in procedures.items()}


def _class_name(procedure: object) -> str:
    return type(without_controls(procedure)).__name__


def _dataset(
    procedures: dict[str, Procedure],
    indicators: dict[str, Indicator],
    found: _Gathered,
    years: tuple[int, ...],
    seed: int,
    reserved: Collection[str],
) -> xr.Dataset:
    from .results.performance import Performance

    dims, kept = ("procedure", MODEL, "replicate"), dict(found.records)
    variables: dict[str, object] = {}
    coords: dict[str, object] = {"procedure": list(procedures), "replicate": np.arange(found.shape[2])}
    for place, (name, indicator) in enumerate(indicators.items()):
        attrs = {"over_replicates": indicator.over_replicates}
        variables[name] = (dims, found.indicators[place], attrs)
        if indicator.over_replicates == WORST_YEAR:
            yearly, first = (
                kept.pop(yearly_name(place)),
                years[0] if indicator.first is None else indicator.first,
            )
            variables[name] = ((*dims, f"{name}_year"), yearly, attrs)
            coords[f"{name}_year"] = first + np.arange(yearly.shape[-1])
    for name, values in kept.items():
        if name in variables:
            raise InputError(f"'{name}' names both an indicator and a trajectory. Rename the indicator.")
        variables[name] = (
            (*dims, "year", *(f"{name}_dim_{axis}" for axis in range(values.ndim - 4))),
            values,
        )
    for name, runs in zip((INVALID, NEGATIVE), found.faults, strict=True):
        if runs.any():
            variables[name] = (dims, 100.0 * runs, {"over_replicates": "mean"})

    taken = {*variables, *dims, "year", "kind", *reserved}
    settings: dict[str, np.ndarray] = defaultdict(lambda: np.full(len(procedures), np.nan))
    for row, procedure in enumerate(procedures.values()):
        for name, value in settings_of(procedure).items():
            if eqx.is_array_like(value) and np.ndim(value) == 0:
                settings[f"{name}_setting" if name in taken else name][row] = value
    coords["kind"] = ("procedure", list(map(_class_name, procedures.values())))
    coords |= {name: ("procedure", values) for name, values in settings.items()}
    return Performance(variables, coords | ({"year": list(years)} if kept else {}), {"seed": seed})
