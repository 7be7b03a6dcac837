"""A constant catch."""

from typing import ClassVar

import equinox as eqx

from ...core.formatting import number
from ..loop import Observation
from ..rules import Arithmetic, RealData, require, setting


class ConstantTAC(eqx.Module):
    """The same TAC every year (Breen's rule 1), in the catch's unit.

    Args:
        tac: In the catch's unit.
    """

    tac: float = setting()

    family: ClassVar[str] = "constant"
    tuned_setting: ClassVar[str] = "tac"

    def __check_init__(self) -> None:
        require(self.tac >= 0, "A constant TAC must be 0 or more.")

    def init(self, observation: Observation) -> None:
        return None

    def step(self, state: None, observation: Observation) -> tuple[None, float]:
        return None, self.tac

    def in_words(self) -> str:
        return f"{number(self.tac)} every year"

    def advice(self, real: RealData) -> Arithmetic:
        return Arithmetic([f"1. The TAC is {self.tac:g}, whatever the data show"], self.tac)
