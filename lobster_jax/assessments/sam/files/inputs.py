"""An assessment's inputs as plain tables, whichever kind of file they came from."""

from dataclasses import dataclass, field

import numpy as np

from ....engine.model.labels import listing
from ..biology_fields import FIELDS, mean_by_age
from ..configuration import Configuration, modelled_tables
from ..data import Data, no_catch_caution
from ..fleets import Survey
from ..tags import Tags

# By ICES file, the argument of `Data`. The first group covers the model's years, and the second the catch's.
OF_THE_STOCK = {
    "nm.dat": "natural_mortality",
    "mo.dat": "maturity",
    "sw.dat": "stock_weight",
    "pf.dat": "F_before_spawning",
    "pm.dat": "M_before_spawning",
}
OF_THE_CATCH = {"cw.dat": "catch_weight", "lw.dat": "landed_weight", "lf.dat": "landed_fraction"}


@dataclass
class Notes:
    """What was assumed in reading. A caution may change the answer, and a notice does not."""

    notices: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Inputs:
    """`tables` are by their argument of `Data`, with a column for each of the model's `ages`."""

    catch: Survey
    surveys: list[Survey]
    ages: np.ndarray
    tables: dict[str, np.ndarray]
    configuration: Configuration
    tags: Tags | None

    def data(self, notes: Notes) -> Data:
        catch = np.asarray(self.catch.values)
        data = Data(
            self.catch.years,
            np.asarray(self.catch.ages),
            np.where(catch > 0, catch, np.nan),
            self.surveys,
            configuration=self.configuration,
            weights=self.catch.weights,
            tags=self.tags,
            **self.tables,  # type: ignore[arg-type]
        )
        self._note_zeros(data, notes)
        return data

    def _note_zeros(self, data: Data, notes: Notes) -> None:
        """A zero may mean that there was none, or that it is unknown. Say which it was taken for."""
        if not data.has_catch.all():
            notes.cautions.append(no_catch_caution(data.catch.years[~data.has_catch]))
        for fleet in (self.catch, *self.surveys):
            is_zero = np.asarray(fleet.values) == 0
            if fleet is self.catch:
                is_zero = is_zero[:, np.isin(self.catch.ages, data.ages[data.catch.columns])]  # type: ignore[arg-type]
                is_zero &= data.has_catch[:, None]
            if is_zero.any():
                notes.notices.append(
                    f"{'The catch' if fleet is self.catch else repr(fleet.name)} has zeros in "
                    f"{_years_with(is_zero, np.asarray(fleet.years))}. As in SAM, they are taken as missing."
                )
        biology, is_caught = data.biology, np.zeros(data.biology.M.shape, bool)
        is_caught[data.catch.rows, data.catch.columns] = ~np.isnan(data.catch.values)
        for words, is_zero in (
            ("M is zero at some ages", biology.M == 0),
            ("Maturity is zero at every age", (biology.maturity == 0).all(1, keepdims=True)),
            ("Mature fish have a stock weight of zero", (biology.stock_weight == 0) & (biology.maturity > 0)),
            ("Fish that were caught have a catch weight of zero", (biology.catch_weight == 0) & is_caught),
        ):
            if is_zero.any():
                notes.cautions.append(
                    f"{words} in {_years_with(np.asarray(is_zero), data.years)}. As in SAM, that is taken "
                    "as a true zero. If it stands for an unknown value, give an estimate."
                )


def _years_with(cells: np.ndarray, years: np.ndarray) -> str:
    return listing([str(year) for year in years[cells.any(1)]])


def modelled_arguments(configuration: Configuration) -> list[str]:
    """The tables that are observations of a random field, and so may have gaps."""
    return [FIELDS[table].argument for table in modelled_tables(configuration)]


def without_gaps(table: np.ndarray, source: str, notes: Notes) -> np.ndarray:
    """For a table about the catch, which the likelihood seldom uses. SAM takes a negative value as zero."""
    values, gaps = np.maximum(table, 0), np.isnan(table)
    if not gaps.any():
        return values
    notes.notices.append(f"{source}: {gaps.sum()} missing values take the mean for their age.")
    return np.where(gaps, mean_by_age(values), values)
