"""A constant fishing mortality, with perfect knowledge of the stock."""

from typing import ClassVar

import equinox as eqx

from ...core.arrays import Numeric
from ...core.errors import InputError
from ...core.formatting import number
from ..loop import Observation
from ..rules import Arithmetic, RealData, optional_setting, require, require_positive, setting


class ConstantF(eqx.Module):
    """The TAC that gives `multiplier` times the reference F in the true stock: a benchmark.

    The reference is the F by which the operating model judges overfishing, which is usually Fmsy.

    Args:
        multiplier: Of the reference F.
        harvest_rate: The catch at the reference F for each unit of the true index. If it is given, the TAC is
            the product of the multiplier, this rate and that index.
    """

    multiplier: float = setting(default=1.0)
    harvest_rate: float | None = optional_setting()

    family: ClassVar[str] = "constant-F"
    tuned_setting: ClassVar[str] = "multiplier"

    def __check_init__(self) -> None:
        require(self.multiplier >= 0, "The multiplier must be 0 or more.")
        require_positive(self, "harvest_rate")

    def init(self, observation: Observation) -> None:
        return None

    def step(self, state: None, observation: Observation) -> tuple[None, Numeric]:
        if self.harvest_rate is None and "tac_at_F" in observation:
            return None, observation["tac_at_F"](self.multiplier)
        if self.harvest_rate is None or "true_index" not in observation:
            raise InputError(
                "A constant F needs to know what catch the reference F would take. Either give the operating "
                "model the observation `tac_at_F`, or give it `true_index` and give the rule a harvest_rate."
            )
        return None, self.multiplier * self.harvest_rate * observation["true_index"]

    def in_words(self) -> str:
        rate = "the reference F" if self.harvest_rate is None else f"a rate of {number(self.harvest_rate)}"
        return f"fishes at {number(self.multiplier)} times {rate}, with the stock known without error"

    def advice(self, real: RealData) -> Arithmetic:
        if self.harvest_rate is None:
            raise InputError(
                "Nobody knows the true stock, so a constant F needs estimates. Name a column of the biomass "
                "at the start of each year with --index, and give the share of it that the reference F "
                "takes, as --set harvest_rate=VALUE."
            )
        biomass = real.one_index()[-1]
        _, tac = self.step(None, {"true_index": biomass})
        steps = [
            f"1. {real.names[0]} in {real.years[-1]} = {biomass:g}",
            f"2. {self.multiplier:g} x {self.harvest_rate:g} x {biomass:g} = {tac:.2f}",
        ]
        caution = "A constant F is tested with the stock known exactly, so its risks leave out all error."
        return Arithmetic(steps, float(tac), warnings=(caution,))
