"""Draws to ArviZ's layout, with the diagnostics that must always be seen."""

from __future__ import annotations

import json
import warnings
from collections import OrderedDict, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias, cast

import jax
import numpy as np

from ...core import storage
from ...core.arrays import Array
from ...jit.program import quick_program
from ...jit.trace import partition
from ..distributions.traced import CannotDraw
from ..model.labels import Labels, listing, require_unreserved
from ..model.terms import ObservedTerm, log_likelihoods
from ..optimiser.hessians import map_rows
from ..results.fit import Fit
from .chains import Draws
from .coordinates import Space

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

MAX_R_HAT, MIN_ESS = 1.01, 400
NEAR_R_HAT, NEAR_ESS = 1.05, 80
SAMPLE = ("chain", "draw")


class Posterior(Protocol):
    """ArviZ's container: InferenceData before its version 1, and then a DataTree. Each has groups by name."""

    def __getitem__(self, group: str, /) -> xr.Dataset: ...


Estimates: TypeAlias = Fit | Posterior


def arviz() -> ModuleType:
    """ArviZ, imported late because that is slow, and without its notice about version 1."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def for_arviz(tree: xr.DataTree) -> Posterior:
    """The container that the installed ArviZ uses: InferenceData before version 1, then a DataTree."""
    if not arviz().__version__.startswith("0."):
        return cast(Posterior, tree)
    return arviz().InferenceData(
        attrs=dict(tree.attrs), **{name: node.to_dataset() for name, node in tree.children.items()}
    )


def as_tree(posterior: Posterior) -> xr.DataTree:
    import xarray as xr

    if isinstance(posterior, xr.DataTree):
        return posterior
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=posterior.attrs), **dict(posterior.items())})  # type: ignore[attr-defined]


def start_assembling(space: Space, count: int, key: jax.Array) -> None:
    """Begin compiling what `assemble` needs for so many draws."""
    _generate.start((space,), (np.zeros((count, space.size)), key))


def assemble(space: Space, labels: Labels, draws: Draws, key: jax.Array) -> tuple[xr.DataTree, np.ndarray]:
    """The groups that ArviZ expects, and each draw of the layout's vector.

    Observations that are missing or have no weight are left out, so that LOO counts real ones.
    """
    import xarray as xr

    size = draws.positions.shape[:2]
    coords = {"chain": np.arange(size[0]), "draw": np.arange(size[1])}
    generated, observed = jax.device_get(
        _generate(space, draws.positions.reshape(size[0] * size[1], -1), key)
    )

    def by_draw(array: np.ndarray, axes: dict[str, np.ndarray]) -> xr.DataArray:
        return xr.DataArray(array.reshape(size + array.shape[1:]), {**coords, **axes}, [*SAMPLE, *axes])

    require_unreserved(generated.quantities, SAMPLE, "a posterior")
    shapes = {name: (name, x.shape[1:]) for name, x in generated.quantities.items()}
    axes = labels.for_a_dataset(shapes, reserved=SAMPLE)
    groups: dict[str, dict[str, xr.DataArray]] = {
        "posterior": {name: by_draw(x, axes[name]) for name, x in generated.quantities.items()},
        "sample_stats": {name: xr.DataArray(x, coords, SAMPLE) for name, x in draws.statistics.items()},
        "log_likelihood": {},
        "posterior_predictive": {},
        "observed_data": {},
    }
    for name, term in observed.items():
        present = term.weights > 0
        if not present.any():
            continue
        if present.ndim == 1 and term.years is not None:
            points = {f"{name}_year": term.years[present]}
        else:
            points = {f"{name}_point": np.flatnonzero(present)}
        event = {
            f"{name}_event_{axis}": np.arange(n) for axis, n in enumerate(term.values.shape[present.ndim :])
        }
        is_weighted = bool((term.weights[present] != 1).any())
        log_likelihood = by_draw(generated.log_likelihoods[name][:, present], points)
        groups["log_likelihood"][name] = log_likelihood.assign_attrs(weighted=int(is_weighted))
        groups["observed_data"][name] = xr.DataArray(term.values[present], points | event, [*points, *event])
        if name in generated.predicted and (term.carries_weights or not is_weighted):
            groups["posterior_predictive"][name] = by_draw(
                generated.predicted[name][:, present], points | event
            )
    tree = xr.DataTree.from_dict({name: storage.group(items) for name, items in groups.items() if items})
    return tree, generated.x


class _Generated(NamedTuple):
    """By draw."""

    x: np.ndarray
    quantities: dict[str, np.ndarray]
    log_likelihoods: dict[str, np.ndarray]
    predicted: dict[str, np.ndarray]


class _Observed(NamedTuple):
    values: np.ndarray
    weights: np.ndarray
    years: np.ndarray | None
    carries_weights: bool


@quick_program
def _generate(space: Space, positions: Array, key: jax.Array) -> tuple[_Generated, dict[str, _Observed]]:
    def at_draw(draw: jax.Array) -> _Generated:
        for_effects, for_data = jax.random.split(jax.random.fold_in(key, draw))
        x, evaluation = space.evaluate(positions[draw], for_effects)
        terms = evaluation.observations
        return _Generated._make(
            (x, evaluation.quantities(), log_likelihoods(terms), _simulated(terms, for_data))
        )

    observed = OrderedDict(
        (name, _Observed._make((term.values, term.weights(), term.years, term.law.carries_weights)))
        for name, term in space.problem.at(space.problem.layout.start).observations.items()
    )
    return map_rows(at_draw, jax.numpy.arange(len(positions))), observed


def _simulated(terms: Mapping[str, ObservedTerm], key: jax.Array) -> dict[str, jax.Array]:
    """New values for the terms that can be drawn. Those that differ only in their arrays share their code."""
    groups: dict[Hashable, dict[str, list[Array]]] = defaultdict(dict)
    for (name, term), own_key in zip(terms.items(), jax.random.split(key, len(terms)), strict=True):
        if not isinstance(term.law.draw, CannotDraw):
            arrays, static = partition((term.law.draw, term.values, term.weight))
            types = tuple((array.shape, array.dtype) for array in arrays)
            groups[static, types, term.law.event_ndim][name] = [own_key, *arrays]
    found: dict[str, jax.Array] = {}
    for group in groups.values():
        stacked = [jax.numpy.stack(arrays) for arrays in zip(*group.values(), strict=True)]
        batch = jax.vmap(partial(_simulate_like, terms[next(iter(group))]))(stacked)
        found |= dict(zip(group, jax.numpy.unstack(batch), strict=True))
    return found


def _simulate_like(term: ObservedTerm, key_and_arrays: Sequence[Array]) -> jax.Array:
    key, *arrays = key_and_arrays
    draw, values, weight = partition((term.law.draw, term.values, term.weight))[1].around(arrays)
    return ObservedTerm(replace(term.law, draw=draw), values, term.years, weight).simulate(key)


def diagnose(
    tree: xr.DataTree,
    labels: Labels,
    sampled: list[str],
    max_steps: int | None,
    restarts: int,
    missed_mode: str,
) -> dict[str, Any]:
    """Attributes for the posterior group: the worst R-hat and ESS of the `sampled` names, and warnings."""
    worst = {"r_hat": (-np.inf, ""), "ess_bulk": (np.inf, ""), "ess_tail": (np.inf, "")}
    undefined = []
    for name in sampled:
        draws = np.asarray(tree["posterior"][name])
        for position, chains in enumerate(draws.reshape(*draws.shape[:2], -1).transpose(2, 0, 1)):
            if np.ptp(chains) == 0:
                continue
            if not np.isfinite(chains).all():
                undefined.append(labels.element(name, draws.shape[2:], position))
                continue
            for measure, value in _measures(chains).items():
                is_worse = np.isnan(value) or (value > worst[measure][0]) == (measure == "r_hat")
                if is_worse and not np.isnan(worst[measure][0]):
                    worst[measure] = (value, labels.element(name, draws.shape[2:], position))
    if not worst["r_hat"][1]:
        worst = dict.fromkeys(worst, (np.nan, "chains that never moved"))
    statistics = tree["sample_stats"]
    divergences = int(statistics["diverging"].sum()) if "diverging" in statistics else 0
    count = statistics["acceptance_rate"].size

    found = []
    if undefined:
        found.append(
            f"Some draws of {listing(undefined)} are not finite, so their convergence cannot be judged. "
            "Keep them defined over the whole posterior."
        )
    if not worst["r_hat"][0] <= MAX_R_HAT:
        found.append(
            (
                "R-hat is {:.3f} for {}: the chains disagree. "
                "Raise `warmup` and `draws`, or give the model better sampling coordinates."
            ).format(*worst["r_hat"])
        )
    if not worst["ess_bulk"][0] >= MIN_ESS:
        found.append("Bulk ESS is only {:.0f} for {}. Take more `draws`.".format(*worst["ess_bulk"]))
    if missed_mode:
        found.append(missed_mode)
    converged = not found and divergences <= count / 100
    if divergences:
        found.append(
            f"{divergences} of {count} draws diverged, so a tail may be under-explored. "
            'Raise `target_accept`, or compare with another sampler by setting `method` to "ensemble".'
        )
    if max_steps and (deep := float((statistics["n_steps"] >= max_steps).mean())) > 0.1:
        found.append(f"{deep:.0%} of draws reached the greatest tree depth. Raise `max_tree_depth`.")
    if restarts:
        found.append(
            f"Warm-up was begun again {restarts} time{'s' if restarts > 1 else ''}, when a chain's steps "
            "shrank to nothing. The posterior has a very narrow part, which the draws may miss."
        )
    return {
        "max_r_hat": worst["r_hat"][0],
        "min_ess_bulk": worst["ess_bulk"][0],
        "min_ess_tail": worst["ess_tail"][0],
        "divergences": divergences,
        "converged": int(converged),
        "warnings": json.dumps(found),
    }


def falls_just_short(facts: Mapping[str, Any], count: int) -> bool:
    """Whether longer chains, thinned to the same `count` of draws, would probably pass `diagnose`."""
    r_hat, ess = facts["max_r_hat"], facts["min_ess_bulk"]
    is_near = r_hat <= NEAR_R_HAT and ess >= NEAR_ESS and facts["divergences"] <= count / 100
    return is_near and count >= 2 * MIN_ESS and (r_hat > MAX_R_HAT or ess < MIN_ESS)


def _measures(chains: np.ndarray) -> dict[str, float]:
    """Rank-normalised split R-hat and effective sample sizes of one number's draws, by chain."""
    az = arviz()
    halves = (
        chains
        if len(chains) > 1
        else np.stack([chains[0, : chains.shape[1] // 2], chains[0, -(chains.shape[1] // 2) :]])
    )
    with np.errstate(all="ignore"):
        return {
            "r_hat": float(az.rhat(halves)),
            "ess_bulk": float(az.ess(chains, method="bulk")),
            "ess_tail": float(az.ess(chains, method="tail", prob=(0.05, 0.95))),
        }


def headline(posterior: Posterior) -> str:
    """One line with the size of a posterior and its diagnostics."""
    group = posterior["posterior"]
    facts = group.attrs
    divergences = f", {facts['divergences']} divergences" if facts["sampler"] == "nuts" else ""
    longer = f", thinned from {times} times as many" if (times := facts.get("lengthened", 1)) > 1 else ""
    return (
        f"{group.sizes['chain']} chains of {group.sizes['draw']} draws{longer}: "
        f"R-hat at most {facts['max_r_hat']:.3f}, "
        f"ESS at least {facts['min_ess_bulk']:.0f} (bulk) and {facts['min_ess_tail']:.0f} (tail){divergences}"
    )


def posterior_warnings(posterior: Posterior) -> list[str]:
    return json.loads(posterior["posterior"].attrs["warnings"])


def posterior_table(posterior: Posterior, names: list[str]) -> pd.DataFrame:
    """The 5%, 50% and 95% points, R-hat and ESS of each element of `names` that varies."""
    import pandas as pd

    rows = {}
    for name in names:
        draws = posterior["posterior"][storage.escaped(name)]
        dims = tuple(map(str, draws.dims[2:]))
        elements = Labels({name: dims}, {dim: draws[dim].values for dim in dims}).elements(
            name, draws.shape[2:]
        )
        for element, chains in zip(
            elements, draws.values.reshape(*draws.shape[:2], -1).transpose(2, 0, 1), strict=True
        ):
            if np.ptp(chains) > 0:
                points = np.quantile(chains, [0.05, 0.5, 0.95])
                rows[element] = dict(zip(("5%", "median", "95%"), points, strict=True)) | _measures(chains)
    return pd.DataFrame.from_dict(rows, orient="index")
