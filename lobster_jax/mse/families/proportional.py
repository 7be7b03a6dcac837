"""A catch in proportion to the true stock."""

from typing import ClassVar

import equinox as eqx
import jax

from ...core.errors import require_known
from ...core.formatting import number
from ..loop import Observation
from ..rules import require, setting


class ProportionalRule(eqx.Module):
    """`multiplier` times this year's index without error: a benchmark with perfect knowledge (rule 2).

    Args:
        multiplier: The TAC for each unit of the index.
    """

    multiplier: float = setting()

    family: ClassVar[str] = "proportional"
    tuned_setting: ClassVar[str] = "multiplier"

    def __check_init__(self) -> None:
        require(self.multiplier >= 0, "The multiplier must be 0 or more.")

    def init(self, observation: Observation) -> None:
        return None

    def step(self, state: None, observation: Observation) -> tuple[None, jax.Array]:
        require_known(["true_index"], observation, "observation")
        return None, self.multiplier * observation["true_index"]

    def in_words(self) -> str:
        return f"{number(self.multiplier)} times the index, known without error"
