"""An operating model's assumptions in words, read from the model itself."""

import numpy as np

from ..core.arrays import Numeric
from ..core.formatting import number
from .noise import Noise
from .operating_model import StockModel
from .population import ByYear
from .surveys import Survey, goes_on

SHOWN_YEARS = 4


def assumptions(truth: StockModel) -> dict[str, str]:
    """Return a sentence for each setting, under the name by which a case changes it."""
    first = truth.years[0] - truth.has_interim_year
    recruitment, wording = truth.recruitment, truth.stock.wording
    source = "normal" if recruitment.pool is None else "resampled from the past"
    found = {
        "parameter_uncertainty": "Each replicate draws its own parameters."
        if truth.is_uncertain
        else "Every replicate uses the same parameters.",
        wording.deviations_setting: f"The yearly {wording.deviations} are {source}, with an SD of "
        f"{_typical(recruitment.sd)}.",
        "recruitment_autocorrelation": f"Their autocorrelation is {_autocorrelation(recruitment)}.",
        "regime_shift": _change(wording.regime, truth.changes.regime, first),
        "M_change": _change(wording.M, truth.changes.M, first),
        "growth_change": _change(wording.growth, truth.changes.growth, first),
    }
    for place in truth.seen:
        survey = truth.surveys[place]
        sd = survey.error.sd if survey.has_stated_sd else truth.stock.index_sd(place, survey.error.sd)
        found[f"indices.{survey.name}"] = _index(survey, sd, first) + _if_ended(survey, truth, first)
    if (lengths := truth.lengths) is not None:
        found["lengths"] = (
            f"Rules see the mean length of the catch at or above {_typical(lengths.Lc)}, with a log error of "
            f"SD {lengths.sd:g}, and are told that Linf is {_typical(lengths.Linf)}. {lengths.in_words()}"
        )
    return found


def _typical(values: Numeric) -> str:
    return number(float(f"{np.median(values):.3g}"))


def _autocorrelation(noise: Noise) -> str:
    return "0" if noise.autocorrelation is None else _typical(noise.autocorrelation)


def _change(what: str, multipliers: object, first: int) -> str:
    values = multipliers.values if isinstance(multipliers, ByYear) else np.ones(1)
    if (values == 1).all():
        return f"{what} stays as it was fitted."
    return f"{what} is multiplied by {values[-1]:g} from {first + np.argmax(values != 1)}."


def _index(survey: Survey, sd: Numeric, first: int) -> str:
    when = "every year"
    if survey.is_observed is not None:
        years = first + np.flatnonzero(survey.is_observed)
        listed = ", ".join(map(str, years[:SHOWN_YEARS])) + " and so on" * (len(years) > SHOWN_YEARS)
        when = f"in {listed or 'no future year'}"
    drift = ""
    if survey.drift_sd is not None:
        drift = f" Its log catchability takes a random walk, with steps of SD {_typical(survey.drift_sd)}."
    creep = 0.0 if survey.creep is None else 100 * (survey.creep[0] - 1)
    power = survey.hyperstability or 1
    relation = "is proportional to the stock" + (f" to the power {power:g}" if power != 1 else "")
    trend = f"{'rises' if creep > 0 else 'falls'} by {abs(creep):.3g}% a year" if creep else "has no trend"
    return (
        f"It is observed {when}. Its log error has an SD of {_typical(sd)} and an autocorrelation of "
        f"{_autocorrelation(survey.error)}. It {relation}, and its catchability {trend}.{drift}"
    )


def _if_ended(survey: Survey, truth: StockModel, first: int) -> str:
    years = first - len(truth.catches) + np.flatnonzero(np.isfinite(survey.past))
    if not len(years) or goes_on(years, first - 1):
        return ""
    return f" It was last observed in {years[-1]}, and is taken to resume."
