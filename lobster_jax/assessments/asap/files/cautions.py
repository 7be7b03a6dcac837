"""What an ASAP file leaves open to two readings, such as a 0 that may mean "none" or "missing"."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ....engine.model.labels import listing
from ..data import Data
from ..inputs import Fleet, Index


class FileInputs(NamedTuple):
    """A file's parts as they were read. `discards` has each fleet's totals, whether or not they are used."""

    fleets: Sequence[Fleet]
    indices: Sequence[Index]
    discards: Sequence[np.ndarray]
    maturity: np.ndarray
    recruitment_cv: np.ndarray


def cautions(given: FileInputs, data: Data) -> list[str]:
    found = []
    for wording, where in _ambiguities(given, data):
        places = [f"{name} in {in_spans(data.years[at])}" for name, at in where.items() if np.any(at)]
        if places:
            found.append(wording.format("; ".join(places)))
    return found


def in_spans(years: np.ndarray) -> str:
    """Such as '1982 to 1988 and 1995'."""
    spans = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
    words = [f"{span[0]} to {span[-1]}" if len(span) > 1 else f"{span[0]}" for span in spans]
    return listing(words, len(words))


def _ambiguities(given: FileInputs, data: Data) -> Iterator[tuple[str, Mapping[str, np.ndarray]]]:
    """Each caution, with {} for its places; and by name, the years that it holds in."""
    fleets = list(zip(given.fleets, data.fleets, strict=True))
    indices = list(zip(given.indices, data.surveys, strict=True))
    caught = {fleet.name: np.asarray(fleet.catch) > 0 for fleet in given.fleets}
    yield (
        "The catch is 0 for {}. We take that as no fishing, with an F of exactly 0. ASAP only approaches "
        "that, and can stop on its bounds with another answer. If a catch is unknown, give an estimate with "
        "a large CV.",
        {fleet.name: fleet.is_open == 0 for fleet in data.fleets},
    )
    yield (
        "The catch is 0 for {}. As in ASAP, that is fitted as a catch of nearly nothing, and any ages in "
        "those years are left out. If a catch is unknown, give an estimate with a large CV.",
        {f.name: ~caught[f.name] & (f.is_open > 0) for f in data.fleets if f.landings.is_fitted},
    )
    yield (
        "The discards are 0, although fish are released, for {}. As in ASAP, that is fitted as nearly "
        "nothing, which pulls F down. If they are unknown, give an estimate with a large CV.",
        {
            fleet.name: (total <= 0) & fleet.discards.share.any(1) & (fleet.is_open > 0)
            for fleet, total in zip(data.fleets, given.discards, strict=True)
            if fleet.discards and fleet.discards.is_fitted
        },
    )
    yield (
        "There are discards, but no released fish die, for {}. As in ASAP, those discards are not taken "
        "from the stock. Give the proportion released and its mortality, or add them to the catch.",
        {
            fleet.name: (total > 0) & ~(fleet.discards.share.any(1) if fleet.discards else np.False_)
            for fleet, total in zip(data.fleets, given.discards, strict=True)
        },
    )
    yield (
        "An index is 0 for {}. As in ASAP, that is taken as missing. If the survey ran and found nothing, "
        "give a small value; if it did not run, write -999.",
        {
            index.name: (np.asarray(index.values) == 0) & (np.cumsum(survey.values > 0) > 0)
            for index, survey in indices
        },
    )
    has_no_cv = {f.name: (np.asarray(f.cv) <= 0) & caught[f.name] & (f.weight > 0) for f in given.fleets}
    for fleet in given.fleets:
        if (part := fleet.discards) and part.weight > 0:
            has_no_cv[f"{fleet.name}'s discards"] = (np.asarray(part.cv) <= 0) & (np.asarray(part.total) > 0)
    has_no_cv |= {i.name: (np.asarray(i.cv) <= 0) & (s.values > 0) & (i.weight > 0) for i, s in indices}
    has_no_cv["recruitment"] = (given.recruitment_cv <= 0) & (data.elements["log_recruit_devs"].weight > 0)
    yield (
        "The CV is 0 or less for {}. As in ASAP, that is taken as 100, so those values count for almost "
        "nothing. If they are meant to be exact, give a small CV.",
        has_no_cv,
    )
    yield (
        "The catch at age is negative for {}. We take that as no sample, where ASAP fits the negative "
        "numbers as proportions. Give those years a sample size of 0.",
        {
            fleet.name: (np.asarray(fleet.at_age) @ laid_out.counted < 0)
            & (np.asarray(fleet.sample_size) > 0)
            & caught[fleet.name]
            for fleet, laid_out in fleets
        },
    )
    weightless = {
        fleet.name: ((own.landings.fish_weight == 0) & (np.asarray(fleet.at_age) * own.counted > 0)).any(1)
        for fleet, own in fleets
    }
    weightless["the spawners"] = ((data.fecundity == 0) & (given.maturity > 0)).any(1)
    weightless |= {s.name: (s.unit @ s.counted == 0) & (s.values > 0) for s in data.surveys}
    yield (
        "A weight at age is 0, at an age that has fish, for {}. As in ASAP, those fish weigh nothing. If "
        "the weight is unknown, give an estimate.",
        weightless,
    )
    yield (
        "Every age has 0 for {}. As in ASAP, that is taken at its word. If it is unknown, give an estimate.",
        {"maturity": np.count_nonzero(given.maturity, axis=1) == 0},
    )
