"""`evaluate`: procedures against an operating model, in blocks spread over the cores."""

from __future__ import annotations

import dataclasses
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from ..core.errors import InputError
from ..core.parallel import map_blocks
from ..core.progress import progress
from ..core.runtime import as_arguments, signature
from .indicators import Indicator
from .loop import OperatingModel, Procedure, default_indicators, simulate

if TYPE_CHECKING:
    import xarray as xr

# Every call of the compiled loop takes this many replicates. One width means one machine code, so
# results agree to the last bit however the work is divided; and a tile this size stays in the cache.
TILE = 128


def evaluate(
    operating_model: OperatingModel,
    procedures: Procedure | Sequence[Procedure] | Mapping[str, Procedure],
    *,
    replicates: int = 1000,
    seed: int = 0,
    indicators: Mapping[str, Indicator] | None = None,
    trajectories: bool | Sequence[str] = False,
    block_size: int = TILE,
    cores: int | None = None,
) -> xr.Dataset:
    """Simulate each procedure managing the stock, all with the same random numbers.

    A replicate's results depend on `seed` and its number alone: not on `replicates`, `block_size`,
    `cores` or the other procedures.

    Args:
        procedures: One, a list, or a dict by name. Those of one class compile once between them.
        indicators: By name, in place of the operating model's own.
        trajectories: Also keep the yearly values of these recorded variables, or of all if true.
        block_size: Replicates in each piece of work that is handed to a core.

    Returns:
        Each indicator by procedure and replicate, and each trajectory by year too. The procedures'
        numeric settings are coordinates.
    """
    if replicates < 1 or block_size < 1:
        raise InputError("evaluate needs replicates and block_size of 1 or more.")
    named = _named(procedures)
    truth = _checked(operating_model, "operating model")
    if not hasattr(truth, "years"):
        raise InputError(
            "The operating model has no `years`. Add a field such as `years = range(2025, 2055)`."
        )
    span = operating_model.years
    years = tuple(range(1, span + 1) if isinstance(span, int) else map(int, span))
    if not years or years != tuple(range(years[0], years[-1] + 1)):
        raise InputError("The operating model's `years` must be one or more consecutive years.")
    chosen = dict(indicators or default_indicators(truth))
    keep = trajectories if isinstance(trajectories, bool) else tuple(np.atleast_1d(trajectories).tolist())
    groups, key = _by_kind(list(named.values())), jax.random.key(seed)
    programs = [
        partial(simulate, truth, stack, len(rows), tuple(chosen.values()), keep, years, key)
        for rows, stack in groups
    ]

    results = np.empty((len(chosen), len(named), replicates))
    kept: dict[str, np.ndarray] = {}
    with progress("Projecting", replicates) as tick:

        def run_tiles(firsts: Sequence[int]) -> None:
            for first in firsts:
                used = min(TILE, replicates - first)
                for (rows, _), program in zip(groups, programs, strict=True):
                    values, records = jax.device_get(program(first + np.arange(TILE)))
                    results[:, rows, first : first + used] = values[..., :used].swapaxes(0, 1)
                    for name, record in records.items():
                        if name not in kept:
                            kept[name] = np.empty((len(named), replicates, len(years), *record.shape[3:]))
                        kept[name][rows, first : first + used] = record[:, :, :used].swapaxes(1, 2)
                tick(used)

        # The first tile goes alone: it compiles the programs and makes room for the trajectories.
        run_tiles([0])
        rest, tiles = range(TILE, replicates, TILE), -(-block_size // TILE)
        map_blocks(run_tiles, [rest[i : i + tiles] for i in range(0, len(rest), tiles)], cores)
    return _dataset(named, chosen, results, kept, years, seed)


def _checked(module: Any, what: str) -> Any:
    if isinstance(module, type) or not (hasattr(module, "init") and hasattr(module, "step")):
        raise InputError(
            f"The {what} {module!r} must be an instance of an equinox Module with `init` and `step`."
        )
    return as_arguments(module)


def _named(procedures: Any) -> dict[str, Procedure]:
    if not isinstance(procedures, Mapping):
        listed = list(procedures) if isinstance(procedures, Sequence) else [procedures]
        procedures = {f"{type(procedure).__name__} {i + 1}": procedure for i, procedure in enumerate(listed)}
    if not procedures:
        raise InputError("There are no procedures to evaluate. Give at least one.")
    return {str(name): _checked(procedure, "procedure") for name, procedure in procedures.items()}


def _by_kind(procedures: list[Procedure]) -> list[tuple[list[int], Procedure]]:
    """Groups that differ only in values: each one's places in the list, and its arrays stacked."""
    groups = defaultdict(list)
    for row, procedure in enumerate(procedures):
        groups[signature(procedure)].append(row)

    def stack(*leaves: Any) -> Any:
        return np.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    return [(rows, jax.tree.map(stack, *[procedures[row] for row in rows])) for rows in groups.values()]


def _dataset(
    procedures: dict[str, Procedure],
    indicators: dict[str, Indicator],
    results: np.ndarray,
    kept: dict[str, np.ndarray],
    years: tuple[int, ...],
    seed: int,
) -> xr.Dataset:
    import xarray as xr

    dims = ("procedure", "replicate")
    variables: dict[str, Any] = {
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

    settings: dict[str, np.ndarray] = defaultdict(lambda: np.full(len(procedures), np.nan))
    for row, procedure in enumerate(procedures.values()):
        fields: Any = dataclasses.fields(procedure) if dataclasses.is_dataclass(procedure) else ()
        for field in fields:
            value = getattr(procedure, field.name)
            if eqx.is_array_like(value) and np.ndim(value) == 0:
                taken = field.name in (*variables, *dims, "year", "kind")
                settings[f"{field.name}_setting" if taken else field.name][row] = value
    coords: dict[str, Any] = {"procedure": list(procedures), "replicate": np.arange(results.shape[2])}
    coords["kind"] = ("procedure", [type(procedure).__name__ for procedure in procedures.values()])
    coords |= {name: ("procedure", values) for name, values in settings.items()}
    failed = np.isnan(results).any(0)
    if failed.any():
        warnings.warn(
            f"{failed.sum()} runs gave NaN, the first under '{list(procedures)[failed.any(1).argmax()]}'. "
            "Keep biomass and catch positive in the operating model, and any reference years within "
            "its history.",
            stacklevel=3,
        )
    return xr.Dataset(variables, coords | ({"year": list(years)} if kept else {}), {"seed": seed})
