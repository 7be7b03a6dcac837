"""SAM's configuration: its keys, their defaults, and the options that are refused."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...core.errors import InputError, suggest

Configuration: TypeAlias = Mapping[str, ArrayLike | Sequence[str]]
NONE = -1  # In a key: no parameter.
RECRUITMENT = {
    0: "a random walk",
    1: "a Ricker curve",
    2: "a Beverton-Holt curve",
    3: "constant means",
    61: "a hockey stick",
}
INDEX_OF = {
    0: "spawning biomass",
    1: "the catch's weight",
    2: "fishable biomass",
    3: "the total catch",
    4: "the total landings",
    5: "total biomass",
    6: "total numbers",
    10: "Fbar",
}
# These change the likelihood unless all their values are the one given here.
NEUTRAL: dict[str, float | str | None] = {
    "obsLikelihoodFlag": "LN",
    **dict.fromkeys(("fracMixF", "fracMixN", "fracMixObs", "logNMeanAssumption", "initState"), 0),
    **dict.fromkeys(("stockWeightModel", "catchWeightModel", "matureModel", "mortalityModel"), 0),
    **dict.fromkeys(("keyXtraSd", "keyVarLogP"), None),
}
IDLE = ("keyStockWeight", "keyCatchWeight", "keyMature", "keyMortality")  # While their models are off.
READ = [
    "minAge",
    "maxAge",
    "maxAgePlusGroup",
    "keyLogFsta",
    "corFlag",
    "keyLogFpar",
    "keyQpow",
    "keyVarF",
    "keyVarLogN",
    "keyVarObs",
    "obsCorStruct",
    "keyCorObs",
    "stockRecruitmentModelCode",
    "constRecBreaks",
    "noScaledYears",
    "keyScaledYears",
    "keyParScaledYA",
    "fbarRange",
    "keyBiomassTreat",
    "fixVarToWeight",
    "predVarObsLink",
]


class BadKey(InputError):
    """Names its `key`, so that a reader can add the line."""

    def __init__(self, key: str, fault: str) -> None:
        super().__init__(f"{key} {fault}")
        self.key = key


class Keys(NamedTuple):
    """A whole configuration, under SAM's names.

    A matrix has a row for each fleet, and a column for each age.
    """

    ages: np.ndarray
    maxAgePlusGroup: np.ndarray
    keyLogFsta: np.ndarray  # The catch's row alone,
    keyVarF: np.ndarray  # as this is.
    corFlag: int
    keyLogFpar: np.ndarray
    keyQpow: np.ndarray
    keyVarLogN: np.ndarray
    keyVarObs: np.ndarray
    obsCorStruct: list[str]
    keyCorObs: np.ndarray
    stockRecruitmentModelCode: int
    constRecBreaks: np.ndarray
    keyScaledYears: np.ndarray
    keyParScaledYA: np.ndarray
    fbarRange: np.ndarray
    keyBiomassTreat: np.ndarray
    fixVarToWeight: np.ndarray
    predVarObsLink: np.ndarray


def unknown_keys(given: Configuration) -> list[str]:
    return [key for key in given if key not in (*READ, *NEUTRAL) and not key.startswith(IDLE)]


def model_ages(given: Configuration, fleet_ages: Sequence[np.ndarray | None]) -> np.ndarray:
    observed = np.concatenate([ages for ages in fleet_ages if ages is not None])
    first, last = (
        int(_Given(given).whole(key, (), end))
        for key, end in (("minAge", observed.min()), ("maxAge", observed.max()))
    )
    for key, is_wrong in (
        ("minAge", not 0 <= first <= observed.min()),
        ("maxAge", not observed.max() <= last < first + 200),
    ):
        if is_wrong or last <= first:
            raise BadKey(
                key, f"must take in the data's ages, {observed.min()} to {observed.max()}, and two or more."
            )
    return np.arange(first, last + 1)


def resolve(
    given: Configuration, fleet_ages: Sequence[np.ndarray | None], catch: np.ndarray, catch_weight: np.ndarray
) -> Keys:
    """`catch` and its weights are by year and model age, with NaN for no catch.

    An aggregate index has no ages.
    """
    _refuse_unsupported(given)
    values, ages = _Given(given), model_ages(given, fleet_ages)
    fleets, matrix = len(fleet_ages), (len(fleet_ages), len(ages))
    covered = np.array([ages == ages[0] if own is None else np.isin(ages, own) for own in fleet_ages])
    is_aggregate = np.array([own is None for own in fleet_ages])
    caught = np.zeros(matrix, bool)
    caught[0] = np.isfinite(catch).any(0)
    surveyed = covered & (np.arange(fleets) > 0)[:, None]

    plus = 1 * (covered[:, -1] & ~is_aggregate)
    if np.size(given.get("maxAgePlusGroup", ())) == 1:
        plus[0] = values.choice("maxAgePlusGroup", (), 1, (0, 1))
    else:
        plus = values.choice("maxAgePlusGroup", (fleets,), plus, (0, 1))
    scaled_years = values.whole("keyScaledYears", (int(values.whole("noScaledYears", (), 0)),), [])
    one_for_all = np.size(given.get("fixVarToWeight", 0)) == 1
    states = values.key("keyLogFsta", matrix, _numbered(caught))
    if (states[1:] != NONE).any():
        raise BadKey("keyLogFsta", "has F states outside its first row. Only one catch fleet is supported.")
    keys = Keys(
        ages=ages,
        maxAgePlusGroup=plus,
        keyLogFsta=states[0],
        keyVarF=values.key("keyVarF", matrix, np.where(covered & (np.arange(fleets) == 0)[:, None], 0, NONE))[
            0
        ],
        corFlag=int(values.choice("corFlag", (), 2, (0, 1, 2))),
        keyLogFpar=values.key("keyLogFpar", matrix, _numbered(surveyed)),
        keyQpow=values.key("keyQpow", matrix, np.full(matrix, NONE)),
        keyVarLogN=values.key("keyVarLogN", ages.shape, 1 * (ages > ages[0])),
        keyVarObs=values.key("keyVarObs", matrix, np.where(covered, np.arange(fleets)[:, None], NONE)),
        obsCorStruct=values.words("obsCorStruct", fleets, ("ID", "AR", "US")),
        keyCorObs=values.key("keyCorObs", (fleets, len(ages) - 1), np.full((fleets, len(ages) - 1), NONE)),
        stockRecruitmentModelCode=int(values.choice("stockRecruitmentModelCode", (), 0, tuple(RECRUITMENT))),
        constRecBreaks=np.sort(values.numbers("constRecBreaks", None, [])),
        keyScaledYears=scaled_years,
        keyParScaledYA=values.key("keyParScaledYA", (len(scaled_years), len(ages)), []),
        fbarRange=values.whole("fbarRange", (2,), _usual_fbar_range(ages, catch, catch_weight)),
        keyBiomassTreat=values.choice(
            "keyBiomassTreat", (fleets,), np.where(is_aggregate, 0, NONE), (NONE, *INDEX_OF)
        ),
        fixVarToWeight=np.broadcast_to(
            values.choice("fixVarToWeight", () if one_for_all else (fleets,), 0, (0, 1)), fleets
        ),
        predVarObsLink=values.key("predVarObsLink", matrix, np.full(matrix, NONE)),
    )
    _check_together(keys, covered, is_aggregate)
    return keys


class _Given:
    """A configuration's values, each checked and shaped, or else its default."""

    def __init__(self, given: Configuration) -> None:
        self.given = given

    def numbers(self, key: str, shape: tuple[int, ...] | None, default: ArrayLike) -> np.ndarray:
        try:
            values = np.asarray(self.given.get(key, default), float)
        except (TypeError, ValueError):
            raise BadKey(key, "must be numbers, in rows of one length.") from None
        if shape is None:
            return values.ravel()
        is_transposed = values.ndim == len(shape) == 2 and values.shape != shape and 1 not in values.shape
        if values.size != np.prod(shape) or (is_transposed and values.size):
            wanted = " rows of ".join(map(str, shape)) or "1"
            raise BadKey(
                key, f"has {values.size} values, where these data call for {wanted}. Make them agree."
            )
        return values.reshape(shape)

    def whole(self, key: str, shape: tuple[int, ...], default: ArrayLike) -> np.ndarray:
        values = np.nan_to_num(self.numbers(key, shape, default), nan=NONE)
        if (values % 1).any() or (values < NONE).any() or (values > 1e6).any():
            raise BadKey(key, "must be whole numbers from 0 up, or -1 or NA for none.")
        return values.astype(int)

    def key(self, key: str, shape: tuple[int, ...], default: ArrayLike) -> np.ndarray:
        values = self.whole(key, shape, default)
        used = np.unique(values[values != NONE])
        if len(used) and used[-1] != len(used) - 1:
            skipped = np.setdiff1d(np.arange(len(used)), used)[0]
            raise BadKey(
                key, f"skips {skipped}, a parameter that nothing would determine. Number them from 0."
            )
        return values

    def choice(
        self, key: str, shape: tuple[int, ...], default: ArrayLike, options: Sequence[int]
    ) -> np.ndarray:
        values = self.whole(key, shape, default)
        if (others := np.setdiff1d(values, options)).size:
            raise BadKey(key, f"{others[0]} is not supported. Choose from: {', '.join(map(str, options))}.")
        return values

    def words(self, key: str, count: int, options: Sequence[str]) -> list[str]:
        words = [
            str(word) for word in np.ravel(np.asarray(self.given.get(key, [options[0]] * count), object))
        ]
        if len(words) != count or not set(words) <= set(options):
            raise BadKey(key, f"must be one of {', '.join(options)} for each of the {count} fleets.")
        return words


def _refuse_unsupported(given: Configuration) -> None:
    if unknown := unknown_keys(given):
        key = unknown[0]
        raise BadKey(key, f"is no key of SAM's that is known here. {suggest(key, [*READ, *NEUTRAL])}")
    for key, neutral in NEUTRAL.items():
        values = np.ravel(np.asarray(given.get(key, ()), object))
        if any(value != neutral for value in values):
            usual = "empty" if neutral is None else neutral
            raise BadKey(
                key, f"is an option that is not supported, unless it is {usual}. Remove it, or use SAM."
            )


def _numbered(has_own: np.ndarray) -> np.ndarray:
    """In each row one for each age, with the last two sharing. The numbers run on from row to row."""
    is_new = has_own.copy()
    for row in is_new:
        if row.sum() > 1:
            row[np.flatnonzero(row)[-1]] = False
    return np.where(has_own, np.cumsum(is_new).reshape(has_own.shape) - 1, NONE)


def _usual_fbar_range(ages: np.ndarray, catch: np.ndarray, catch_weight: np.ndarray) -> list[int]:
    """SAM's rule of thumb: it leaves out a quarter, by a rough measure of the catch, at each end."""
    share = np.nansum(np.log(catch), 0) * np.nansum(catch_weight, 0)
    share = share / (share.sum() or 1.0)
    return [ages[np.argmax(np.cumsum(share) >= 0.25)], ages[::-1][np.argmax(np.cumsum(share[::-1]) >= 0.25)]]


def _check_together(keys: Keys, covered: np.ndarray, is_aggregate: np.ndarray) -> None:
    fished = keys.keyLogFsta != NONE
    if not fished.any() or np.ptp(np.flatnonzero(fished)) >= fished.sum() or (fished & ~covered[0]).any():
        raise BadKey("keyLogFsta", "must give a state to one unbroken range of the catch's ages.")
    if (keys.keyVarF[fished] == NONE).any():
        raise BadKey("keyVarF", "must have a key at every age that is fished.")
    if (keys.keyVarLogN == NONE).any():
        raise BadKey("keyVarLogN", "must have a key at every age.")
    if not keys.ages[0] <= keys.fbarRange[0] <= keys.fbarRange[1] <= keys.ages[-1]:
        raise BadKey("fbarRange", f"must be two ages in order, from {keys.ages[0]} to {keys.ages[-1]}.")
    if np.isnan(keys.constRecBreaks).any():
        raise BadKey("constRecBreaks", "must be years.")
    for fleet, own in enumerate(np.vstack([fished, covered[1:]])):
        treatment, place = keys.keyBiomassTreat[fleet], f"for fleet {fleet + 1}"
        if is_aggregate[fleet] == (treatment == NONE):
            raise BadKey(
                "keyBiomassTreat", f"must be -1 for a fleet with ages, and only then; see it {place}."
            )
        if (keys.keyVarObs[fleet][own] == NONE).any() and treatment not in (3, 4):
            raise BadKey("keyVarObs", f"must have a key at every age that is observed; see it {place}.")
        if keys.obsCorStruct[fleet] == "AR" and (keys.keyCorObs[fleet][own[:-1] & own[1:]] == NONE).any():
            raise BadKey(
                "keyCorObs",
                f'must have a key for every gap between the ages of an "AR" fleet; see it {place}.',
            )
        if own[-1] and not is_aggregate[fleet] and keys.maxAgePlusGroup[fleet] != keys.maxAgePlusGroup[0]:
            raise BadKey("maxAgePlusGroup", f"must be the catch's {place}, which reaches the oldest age.")
