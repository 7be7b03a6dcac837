"""The parts of an ASAP assessment, as a user gives them.

Ages count from 1, and the last is a plus group. A table is one number, one for each age, or a row for each
year and a column for each age. A CV, a weight or a sample size is one number, or one for each year.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from numpy.typing import ArrayLike

Form = Literal["by-age", "logistic", "double-logistic"]


@dataclass(frozen=True, eq=False)
class Estimated:
    """How a parameter, or each of several, is estimated.

    Args:
        start: On the natural scale; by default from the data. It is also the centre of any penalty.
        phase: From which it is estimated. Below 1, it is fixed at its start.
        weight: ASAP's lambda, which multiplies a lognormal penalty; 0 for none.
        cv: Of that penalty.
    """

    start: ArrayLike | None = None
    phase: ArrayLike = 1
    weight: ArrayLike = 0.0
    cv: ArrayLike = 1.0


@dataclass(frozen=True, eq=False)
class Selectivity:
    """One block of selectivity at age. Fleets and years that are given the same object share it.

    Args:
        form: "by-age" has a value from 0 to 1 for each age, and is not rescaled, so fix at least one.
            "logistic" has the age at 50% and the slope's scale, in years. "double-logistic" has two more for
            its falling limb. Those two forms are scaled to a peak of 1.
        parameters: With one `start` for each of the form's parameters.
    """

    form: Form
    parameters: Estimated


@dataclass(frozen=True, eq=False)
class Discards:
    """The fish that a fleet releases.

    Args:
        released: A table of the share of the fish caught that are released.
        mortality: The share of those that die.
        total: The mass that dies in each year.
        at_age, fish_weight, cv, sample_size, weight: As in `Fleet`.
    """

    released: ArrayLike
    mortality: float
    total: ArrayLike | None = None
    at_age: ArrayLike | None = None
    fish_weight: ArrayLike | None = None
    cv: ArrayLike = 0.2
    sample_size: ArrayLike = 0.0
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Fleet:
    """A fishery.

    Args:
        name: What it is called in results.
        catch: The mass landed in each year.
        selectivity: One, or one by the first year of each block.
        at_age: Numbers or proportions by year and age; NaN or zeros for a year with no sample.
        fish_weight: A table of the mass of one fish. By default the stock's.
        cv: Of the catch.
        sample_size: The effective size of each year's composition.
        weight: Multiplies the catch's log-likelihood.
        ages: The first and last that the catch and its composition count. By default all.
        discards: Those that it releases, if any.
        first_F: The fully selected F in the first year.
        F_steps: The yearly steps in its logarithm. Their `start` is not used.
        directed: If not, it keeps its last F in reference points and projections, and adds nothing to MSY.
    """

    name: str
    catch: ArrayLike
    selectivity: Selectivity | Mapping[int, Selectivity]
    at_age: ArrayLike | None = None
    fish_weight: ArrayLike | None = None
    cv: ArrayLike = 0.05
    sample_size: ArrayLike = 50.0
    weight: float = 1.0
    ages: tuple[int, int] | None = None
    discards: Discards | None = None
    first_F: Estimated = Estimated(0.1)
    F_steps: Estimated = Estimated(phase=2)
    directed: bool = True


@dataclass(frozen=True, eq=False)
class Index:
    """A lognormal index, with a value for each year. NaN, or 0 or less, is a year with none.

    Args:
        values: One for each year.
        selectivity: Its own; or the name of a fleet, to follow that fleet's.
        cv: Of each value.
        extra_sd: Estimate another SD, which is added to that in variance.
        month: When it is taken, with 1 for 1 January and 7 for 1 July; or -1 for the year's mean numbers.
        in_mass, composition_in_mass: Whether each is of biomass, or else of numbers.
        at_age, fish_weight, sample_size, weight: As in `Fleet`.
        ages: The first and last that it counts. By default all.
        q: Its catchability in its first year.
        q_steps: The steps in log catchability from one value to the next. By default there are none.
        spare_selectivity: For an index that follows a fleet: the parameters that ASAP keeps for it even so.
    """

    name: str
    values: ArrayLike
    selectivity: Selectivity | str
    cv: ArrayLike = 0.2
    extra_sd: bool = False
    month: float = 7.0
    in_mass: bool = True
    at_age: ArrayLike | None = None
    composition_in_mass: bool = False
    fish_weight: ArrayLike | None = None
    sample_size: ArrayLike = 50.0
    weight: float = 1.0
    ages: tuple[int, int] | None = None
    q: Estimated = Estimated()
    q_steps: Estimated = Estimated(phase=0)
    spare_selectivity: Selectivity | None = None


@dataclass(frozen=True, eq=False)
class Recruitment:
    """Beverton-Holt recruits of age 1, from the year before's SSB, with lognormal deviations.

    Args:
        scale: Unfished recruits; or if not `scale_is_recruits`, unfished SSB.
        steepness: From 0.2 to 1.
        deviations: Their phase, and the weight and the yearly CV of their penalty. They sum to zero.
    """

    scale: Estimated = Estimated()
    scale_is_recruits: bool = True
    steepness: Estimated = Estimated(0.75, phase=0)
    deviations: Estimated = Estimated(phase=3, weight=1.0, cv=0.5)


@dataclass(frozen=True, eq=False)
class FirstYear:
    """The numbers at age in the first year.

    Args:
        numbers: With a `start` for each age; that of age 1 counts only in a penalty.
        about: What a penalty draws them towards: their "starts", or the "equilibrium" at that year's
            mortality.
    """

    numbers: Estimated = Estimated(phase=2)
    about: Literal["equilibrium", "starts"] = "equilibrium"
