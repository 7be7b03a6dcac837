"""ICES's advice rule, a harvest control rule that works on NumPy's arrays or JAX's."""

from typing import NamedTuple

from .baranov import Ages, Condition, Schedule, age_one_year, array_namespace, bisect


class ReferencePoints(NamedTuple):
    """The reference points of ICES's advice rule. F is per year, and biomasses are in the unit of SSB.

    Args:
        f_target: The target fishing mortality, as an Fbar.
        b_trigger: The SSB below which F is cut.
        b_lim: The SSB below which recruitment is impaired.
    """

    f_target: float
    b_trigger: float
    b_lim: float

    def F_at(self, ssb: Ages) -> Ages:
        return self.f_target * array_namespace(ssb, self.f_target).minimum(ssb / self.b_trigger, 1.0)


def advised_F(
    points: ReferencePoints,
    ssb: Ages,
    numbers: Ages,
    year: Schedule,
    next_year: Schedule,
    recruits: Ages,
    plus_group: bool,
) -> Ages:
    """Return the target F, cut in proportion where `ssb` is below the trigger.

    If that would leave next year's SSB below the limit, it is the F that just reaches the limit, or zero.
    """

    def reaches_limit(F: Ages) -> Condition:
        next_numbers = age_one_year(year.survivors(numbers, F), recruits, plus_group)
        return next_year.spawners(next_numbers, F) >= points.b_lim

    F = points.F_at(ssb)
    return array_namespace(F).where(reaches_limit(F), F, bisect(reaches_limit, F))
