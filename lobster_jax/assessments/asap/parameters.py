"""ASAP's parameters, in the order of its .par file, and the labels along their axes."""

from collections.abc import Iterable

import numpy as np

from ...core.errors import InputError
from ...engine.model.parameter import Parameter
from .arrays import Block, Composition
from .data import Data

WIDEST = 15.0  # ASAP's bound on every deviation.
MIN_SLOPE = 1e-3  # ASAP's bound is 0, where a logistic is undefined.
ASAP_MIN_SCALE = -1.0  # Its bound on the log of the recruitment scale, which catches in large units can pass.
_PARTS = ("age at 50%", "slope", "falling age at 50%", "falling slope")


def compositions_of(data: Data) -> dict[str, Composition]:
    """By the name of the total or the index that each belongs to."""
    found = {part.name: part.composition for part in (*data.removals(), *data.surveys)}  # type: ignore[attr-defined]
    return {name: sample for name, sample in found.items() if sample is not None}


def declared(data: Data, random_recruitment: bool, compositions: str) -> dict[str, Parameter]:
    given, years = data.elements, len(data.years)
    last_phase = max(int(elements.phase.max(initial=1)) for elements in given.values())

    def parameter(
        start: np.ndarray,
        phase: np.ndarray,
        lower: np.ndarray | float,
        upper: np.ndarray | float,
        dims: str | tuple[str, ...] | None,
    ) -> Parameter:
        """A fixed element may lie outside the bounds, as in ASAP; and the start of another moves inside."""
        fixed = np.broadcast_to(phase < 1, start.shape)
        start = np.where(fixed, start, np.clip(start, lower, upper))
        lower, upper = np.where(start < lower, start, lower), np.where(start > upper, start, upper)
        return Parameter(start, lower=lower, upper=upper, fixed=fixed, phase=np.maximum(phase, 1), dims=dims)

    def selectivity(name: str, blocks: Iterable[Block | None], dims: str) -> Parameter:
        lower, upper = np.zeros(len(given[name].start)), np.ones(len(given[name].start))
        for block in filter(None, blocks):
            if block.form != "by-age":
                lower[block.first + 1 : block.stop : 2] = MIN_SLOPE
                upper[block.first : block.stop] = len(data.ages)
        # A search on the logit scale cannot leave a bound, so an estimate starts a little inside.
        margin = np.where(given[name].phase >= 1, 1e-3 * upper, -np.inf)
        return parameter(
            np.clip(given[name].start, lower + margin, upper - margin), given[name].phase, lower, upper, dims
        )

    is_open = np.array([fleet.is_open > 0 for fleet in data.fleets])
    has_opened = np.cumsum(is_open, 1) > 0
    F_phase = given["log_Fmult_devs"].phase[:, None] * (is_open[:, 1:] & has_opened[:, :-1])
    first_F, first_q = given["log_Fmult_year1"], given["log_q_year1"]
    scale, steepness = given["log_SR_scaler"], given["SR_steepness"]
    found = {
        "sel_params": selectivity("sel_params", data.blocks, "fleet_selectivity"),
        "log_Fmult_year1": parameter(
            np.log(first_F.start), first_F.phase * is_open.any(1), -WIDEST, 2.0, "fleet"
        ),
        "log_Fmult_devs": parameter(
            np.zeros((len(is_open), years - 1)), F_phase, -WIDEST, WIDEST, ("fleet", "later_year")
        ),
        "log_recruit_devs": _deviations(data, random_recruitment, last_phase),
    }
    if data.first_year != "unfished":
        phase = given["log_N_year1_devs"].phase[1:]
        found["log_N_year1_devs"] = parameter(np.zeros(len(phase)), phase, -WIDEST, WIDEST, "older_age")
    found["log_q_year1"] = parameter(np.log(first_q.start), first_q.phase, -30.0, 5.0, "index")
    q_phase = np.repeat(given["log_q_devs"].phase, [survey.steps[-1] for survey in data.surveys])
    if len(q_phase):
        found["log_q_devs"] = parameter(np.zeros(len(q_phase)), q_phase, -WIDEST, WIDEST, "q_step")
    if any(data.index_blocks):
        found["index_sel_params"] = selectivity("index_sel_params", data.index_blocks, "index_selectivity")
    found["log_SR_scaler"] = parameter(np.log(scale.start[0]), scale.phase[0], -30.0, 200.0, None)
    found["SR_steepness"] = parameter(steepness.start[0], steepness.phase[0], 0.20001, 1.0, None)
    if not 0.2 < steepness.start[0] <= 1:
        raise InputError(
            f"The steepness starts at {steepness.start[0]:g}. Give one above 0.2, and at most 1."
        )

    if random_recruitment:
        found["sigma_R"] = Parameter(
            min(given["log_recruit_devs"].sd.mean(), 1.0), lower=0.01, upper=5.0, phase=last_phase
        )
    has_extra_sd = np.array([survey.has_extra_sd for survey in data.surveys])
    if has_extra_sd.any():
        found["index_extra_sd"] = parameter(0.2 * has_extra_sd, last_phase * has_extra_sd, 0.01, 3.0, "index")
    if (count := len(compositions_of(data))) and compositions == "dirichlet-multinomial":
        found["theta"] = Parameter(
            np.full(count, 5.0), lower=1e-3, upper=1e3, phase=last_phase, dims="composition"
        )
    elif count and compositions == "logistic-normal":
        found["composition_sd"] = Parameter(
            np.full(count, 0.7), lower=0.01, upper=10.0, phase=last_phase, dims="composition"
        )
    elif compositions != "multinomial":
        raise InputError(f"There are no compositions for the {compositions} to fit. Leave that setting out.")
    return found


def _deviations(data: Data, is_random: bool, last_phase: int) -> Parameter:
    zeros, phase = np.zeros(len(data.years)), int(data.elements["log_recruit_devs"].phase.max())
    if is_random:
        return Parameter(zeros, random=True, phase=last_phase, dims="year")
    return Parameter(
        zeros,
        lower=-WIDEST,
        upper=WIDEST,
        fixed=phase < 1,
        phase=max(phase, 1),
        sum_to_zero=phase >= 1,
        dims="year",
    )


def labels(data: Data) -> tuple[dict[str, Iterable[object]], dict[str, str | tuple[str, ...]]]:
    """The model's `coords` and `dims`."""

    def parts(owner: str, block: Block) -> list[str]:
        names = (
            [f"age {age}" for age in data.ages]
            if block.form == "by-age"
            else _PARTS[: block.stop - block.first]
        )
        return [f"{owner} {name}" for name in names]

    surveys, blocks = data.surveys, [f"block {number}" for number in range(1, len(data.blocks) + 1)]
    coords: dict[str, Iterable[object]] = {
        "year": data.years,
        "later_year": data.years[1:],
        "age": data.ages,
        "older_age": data.ages[1:],
        "fleet": [fleet.name for fleet in data.fleets],
        "index": [survey.name for survey in surveys],
        "block": blocks,
        "composition": list(compositions_of(data)),
        "fleet_selectivity": [
            label for pair in zip(blocks, data.blocks, strict=True) for label in parts(*pair)
        ],
        "index_selectivity": [
            label
            for survey, block in zip(surveys, data.index_blocks, strict=True)
            if block
            for label in parts(survey.name, block)
        ],
        "q_step": [
            f"{survey.name} {year}" for survey in surveys for year in data.years[survey.values > 0][1:]
        ],
    }
    yearly = [
        "SSB",
        "recruits",
        "Fbar",
        "TSB",
        "catch",
        *(part.name for part in data.removals()),
        *coords["index"],
    ]
    dims: dict[str, str | tuple[str, ...]] = dict.fromkeys(map(str, yearly), "year")
    dims |= dict.fromkeys(("next_numbers", "selectivity_at_age", "yield_at_age"), "age")
    dims |= dict.fromkeys(("bycatch_F", "bycatch_yield") if data.has_bycatch else (), "age")
    dims |= {"index_at_age": ("index", "age"), "block_selectivity": ("block", "age")}
    for name, sample in compositions_of(data).items():
        first, count = sample.first_age, sample.proportions.shape[1]
        axis = "age" if count == len(data.ages) else f"age_{first}_to_{first + count - 1}"
        coords[axis], dims[f"{name}_ages"] = range(first, first + count), ("year", axis)
    return coords, dims
