"""The data of an ASAP assessment, checked and laid out for compiled code."""

from collections.abc import Sequence
from typing import Literal

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from ...core.errors import InputError, require_known
from ...core.limits import MAX_AGES
from ...fisheries.baranov import survivorship
from ..series import checked_years
from .arrays import (
    SMALL_CATCH,
    ArrayBuilder,
    Block,
    ElementSettings,
    Fishery,
    Removals,
    Survey,
    blocks_of,
    by_first_year_of,
    elements_of,
    joined,
    selectivity_elements,
    with_usable_starts,
)
from .inputs import Estimated, FirstYear, Fleet, Index, Recruitment, Selectivity

FbarWeighting = Literal["plain", "numbers", "biomass"]


class Data(eqx.Module):
    """Everything that the model takes. A table is one number, one for each age, or a row for each year and a
    column for each age.

    Args:
        years: Consecutive.
        ages: How many there are.
        M, maturity, weight: Tables. The weight is that of a spawner, in the catch's unit over the numbers'.
        indices: At least one, as of `fleets`.
        recruitment: Its curve and its deviations.
        first_year: By default the stock starts unfished, which ASAP itself does not offer.
        spawning_time: The share of the year before spawning.
        counts_spawners: SSB is the numbers times `maturity`, which may then be a fecundity, with no weight.
        january_weight: A table, for total biomass. By default `weight`.
        fbar_ages: The first and last age of the reported F. By default the older half.
        fbar_weighting: Of that mean: "plain", or by "numbers" or January "biomass".
        highest_F: A penalty discourages any fleet's F from going over this.
        with_constants: Keep the likelihoods' constants, as ASAP's flag does. That moves the estimates, since
            one of them is the log of the expected recruits.
        blocks: The fleets' selectivities in the order for `sel_params`. By default, that of their first use.
        all_catch_weight: A table. With it the reference points are ASAP's, whose yield has these weights.
    """

    years: np.ndarray
    M: np.ndarray
    fecundity: np.ndarray
    january_weight: np.ndarray
    spawning_time: np.ndarray
    fleets: tuple[Fishery, ...]
    surveys: tuple[Survey, ...]
    blocks: tuple[Block, ...]
    index_blocks: tuple[Block | None, ...]
    elements: dict[str, ElementSettings]  # By parameter.
    scale_is_recruits: bool
    first_year: str  # "unfished", or as `FirstYear.about`.
    fbar_ages: tuple[int, int]
    fbar_weighting: str
    highest_F: np.ndarray
    with_constants: bool
    composition_constant: np.ndarray
    all_catch_weight: np.ndarray | None

    def __init__(
        self,
        years: ArrayLike,
        ages: int,
        *,
        M: ArrayLike,
        maturity: ArrayLike,
        weight: ArrayLike,
        fleets: Sequence[Fleet],
        indices: Sequence[Index],
        recruitment: Recruitment = Recruitment(),  # noqa: B008
        first_year: FirstYear | None = None,
        spawning_time: float = 0.0,
        counts_spawners: bool = False,
        january_weight: ArrayLike | None = None,
        fbar_ages: tuple[int, int] | None = None,
        fbar_weighting: FbarWeighting = "plain",
        highest_F: float = 5.0,
        with_constants: bool = False,
        blocks: Sequence[Selectivity] = (),
        all_catch_weight: ArrayLike | None = None,
    ) -> None:
        self.years = checked_years(years)
        if not (isinstance(ages, int | np.integer) and 2 <= ages <= MAX_AGES and fleets and indices):
            raise InputError(
                f"The model needs from 2 to {MAX_AGES} ages, at least one fleet and at least one index."
            )
        names = [part.name for part in (*fleets, *indices)]  # type: ignore[attr-defined]
        if len(set(names)) < len(names) or not 0 <= spawning_time <= 1 or not highest_F > 0:
            raise InputError(
                "The fleets and indices need different names, spawning_time must be from 0 to 1, and "
                "highest_F above 0."
            )
        require_known([fbar_weighting], ("plain", "numbers", "biomass"), "weighting of Fbar called")
        builder = ArrayBuilder(self.years, int(ages), weight)
        self.M, self.spawning_time = builder.table("M", M), np.asarray(spawning_time, float)
        if not (self.M[:, -1] > 0).all():
            raise InputError("M must be above 0 in the plus group.")
        self.fecundity = (
            builder.table("maturity", maturity)
            if counts_spawners
            else builder.table("maturity", maturity, 1) * builder.weight
        )
        self.all_catch_weight = (
            None if all_catch_weight is None else builder.table("all_catch_weight", all_catch_weight)
        )
        self.january_weight = builder.fish_weight("january_weight", january_weight)
        self.fbar_ages = builder.span("fbar_ages", fbar_ages or (ages // 2 + 1, ages))
        self.fbar_weighting, self.with_constants = fbar_weighting, bool(with_constants)
        self.highest_F = np.asarray(highest_F, float)
        self.scale_is_recruits = bool(recruitment.scale_is_recruits)
        self.first_year = "unfished" if first_year is None else first_year.about
        require_known([self.first_year], ("unfished", "equilibrium", "starts"), "first year called")

        used = list(
            dict.fromkeys(block for fleet in fleets for block in by_first_year_of(fleet, self.years).values())
        )
        ordered = list(dict.fromkeys([*blocks, *used]))
        own = {index.name: block for index in indices if (block := _own_selectivity(index)) is not None}
        self.fleets = tuple(builder.fishery(fleet, ordered) for fleet in fleets)
        self.surveys = tuple(builder.survey(index, [fleet.name for fleet in fleets]) for index in indices)
        if not any(fleet.is_directed and fleet.is_open.any() for fleet in self.fleets) and self.has_bycatch:
            raise InputError("Reference points need a directed fleet that has a catch. Make one directed.")
        self.composition_constant, self.blocks = np.asarray(builder.constant), blocks_of(ordered, ages)
        laid_out = dict(zip(own, blocks_of(list(own.values()), ages), strict=True))
        self.index_blocks = tuple(laid_out.get(index.name) for index in indices)
        self.elements = {
            "sel_params": joined(
                selectivity_elements(block, ages, is_used=block in used) for block in ordered
            ),
            "index_sel_params": joined(
                selectivity_elements(block, ages, is_used=True) for block in own.values()
            ),
            **self._other_elements(fleets, indices, recruitment, first_year),
        }

    @property
    def ages(self) -> np.ndarray:
        return np.arange(1, self.M.shape[1] + 1)

    @property
    def has_bycatch(self) -> bool:
        return not all(fleet.is_directed for fleet in self.fleets)

    def removals(self) -> list[Removals]:
        return [
            part for fleet in self.fleets for part in (fleet.landings, fleet.discards) if part is not None
        ]

    def total_catch(self) -> np.ndarray:
        """The reported landings of all the fleets."""
        return np.sum([fleet.landings.total - SMALL_CATCH for fleet in self.fleets], 0).round(9)

    def _other_elements(
        self,
        fleets: Sequence[Fleet],
        indices: Sequence[Index],
        recruitment: Recruitment,
        first_year: FirstYear | None,
    ) -> dict[str, ElementSettings]:
        """Starts that are not given suppose an unfished stock of ten times the largest catch."""
        per_recruit = survivorship(self.M[-1])
        recruits = 10 * self.total_catch().max() / (per_recruit @ self.january_weight[-1])
        if not recruits > 0:
            raise InputError(
                "Every catch is 0, so nothing sets the size of the stock. Give the catch history."
            )
        scale = recruits if self.scale_is_recruits else recruits * per_recruit @ self.fecundity[-1]

        def catchability(survey: Survey) -> float:
            return float(
                np.nanmedian(survey.values / (survey.unit @ (0.3 * recruits * per_recruit * survey.counted)))
            )

        numbers = first_year.numbers if first_year else Estimated(phase=0)
        return {
            "log_Fmult_year1": joined(elements_of(f"first_F of {f.name}", f.first_F, 1, 0.1) for f in fleets),
            "log_Fmult_devs": joined(elements_of(f"F_steps of {f.name}", f.F_steps, 1, 1.0) for f in fleets),
            "log_recruit_devs": elements_of(
                "recruitment deviations", recruitment.deviations, len(self.years), 1.0
            ),
            "log_N_year1_devs": elements_of(
                "first-year numbers", numbers, len(per_recruit), recruits * per_recruit
            ),
            "log_q_year1": joined(
                elements_of(f"q of {index.name}", index.q, 1, catchability(survey))
                for index, survey in zip(indices, self.surveys, strict=True)
            ),
            "log_q_devs": joined(
                elements_of(f"q_steps of {index.name}", index.q_steps, 1, 1.0) for index in indices
            ),
            "log_SR_scaler": elements_of("recruitment scale", recruitment.scale, 1, scale),
            "SR_steepness": elements_of("steepness", recruitment.steepness, 1, 0.75),
        }


def _own_selectivity(index: Index) -> Selectivity | None:
    if isinstance(index.selectivity, Selectivity):
        return index.selectivity
    return index.spare_selectivity and with_usable_starts(index.spare_selectivity)
