"""How production and the index will vary in an operating model: by process error, or as an index did."""

from collections.abc import Mapping

import numpy as np

from ...core.errors import InputError
from ...fisheries.production import surplus_production
from ...stocks.noise import Noise
from .data import Data

RECENT = 5  # Observations whose stated errors are taken to go on.
WIDE_DEVIATIONS = 0.1  # Of the biomass.
MIN_PERSISTENCE = 0.3  # Residuals less autocorrelated than this look like observation noise.
Draws = Mapping[str, np.ndarray]  # By parameter or derived quantity, with draws along the first axis.


def catchability(draws: Draws, data: Data, index: str) -> np.ndarray:
    """By draw, the index for each unit of biomass."""
    return np.exp(draws["ln_q"][:, list(data.indices).index(index)]) * data.biomass_scale


class IndexRecord:
    """One index beside each draw's biomass, in the years with a catch."""

    def __init__(self, draws: Draws, data: Data, index: str) -> None:
        self.draws, self.data, self.index = draws, data, index
        self.apparent = data.indices[index][: len(data.years)] / catchability(draws, data, index)[:, None]
        self.seen = np.isfinite(self.apparent[0])
        self.paired = np.flatnonzero(self.seen[:-1] & self.seen[1:])  # Years whose next was observed too.
        change = np.diff(np.column_stack([draws["biomass"], draws["Bnext"]]))
        self.residuals = np.log(self.apparent / (draws["biomass"] + data.timing.get(index, 0.0) * change))

    @property
    def has_deviations(self) -> bool:
        return len(self.paired) >= 3

    def deviations(self) -> np.ndarray:
        """The production that the index implies, less the model's: Breen (2011), section 6."""
        if not self.has_deviations:
            raise InputError(
                f"'{self.index}' has under three pairs of consecutive years, too few to give production "
                "deviations. Give a process_sd, or choose another index."
            )
        shape = (self.draws[name][:, None] for name in ("r", "K", "p"))
        expected = np.asarray(surplus_production(self.apparent[:, self.paired], *shape))
        return np.diff(self.apparent)[:, self.paired] + self.data.catch[self.paired] - expected

    def relative_spread(self) -> float:
        """The deviations' SD, as a share of the biomass in their years."""
        return float(np.median(self.deviations().std(1) / self.draws["biomass"][:, self.paired].mean(1)))

    def autocorrelation(self) -> float:
        errors = self.residuals - np.nanmean(self.residuals, 1, keepdims=True)
        return float(np.median([np.corrcoef(row[self.paired], row[self.paired + 1])[0, 1] for row in errors]))

    def error_as_in_the_past(self, autocorrelation: float) -> Noise:
        """The index's log error has the mean and the SD of its residuals."""
        mean, sd = np.nanmean(self.residuals, 1), np.nanstd(self.residuals, 1, ddof=1)
        return Noise(sd, mean, autocorrelation, self._last_error(mean, autocorrelation))

    def fitted_error(self, autocorrelation: float) -> Noise:
        """The index has its fitted SD, with the known errors of its latest observations."""
        sd = self.draws["sigma"][:, list(self.data.indices).index(self.index)]
        if self.index in self.data.errors:
            stated = self.data.errors[self.index][np.isfinite(self.data.indices[self.index])][-RECENT:]
            sd = np.sqrt(sd**2 + np.mean(stated**2))
        return Noise(sd, 0.0, autocorrelation, self._last_error(np.zeros(len(sd)), autocorrelation))

    def _last_error(self, mean: np.ndarray, autocorrelation: float) -> np.ndarray:
        if not self.seen.any():
            return 0 * mean
        last = np.flatnonzero(self.seen)[-1]
        return (self.residuals[:, last] - mean) * autocorrelation ** (len(self.seen) - 1 - last)


def noise_warning(draws: Draws, data: Data, index: str) -> str:
    """Where the deviations taken from `index` are probably noise, or hang on which index was chosen."""
    records = {name: IndexRecord(draws, data, name) for name in data.indices}
    spreads = {name: record.relative_spread() for name, record in records.items() if record.has_deviations}
    if index not in spreads:
        return ""
    noisy = [
        name
        for name, spread in spreads.items()
        if spread > WIDE_DEVIATIONS and not records[name].autocorrelation() > MIN_PERSISTENCE
    ]
    unlike = [name for name, spread in spreads.items() if spread > max(2 * spreads[index], WIDE_DEVIATIONS)]
    if index in noisy:
        reason = "Its misfit looks like observation noise, so the risks are probably too high."
    elif unlike:
        reason = (
            f"'{unlike[0]}' would give {spreads[unlike[0]]:.0%}, so the risks hang on which index is used."
        )
    else:
        return ""
    return (
        f"The projections take the noise in '{index}' as variation in production, of {spreads[index]:.0%} of "
        f"the biomass a year. {reason} Project with process error: give the operating model a process_sd, "
        'such as 0.07, or "fitted" for a model with process_error.'
    )
