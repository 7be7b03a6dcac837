"""SAM's configuration: its keys, their defaults, and the options that are refused."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...core.errors import InputError, suggest
from .biology_fields import FIELDS, LATER_YEARS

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
MAX_KEYS = 10_000
OFF = (NONE, np.nan)


class Unsupported(NamedTuple):
    """An option of SAM's that changes the likelihood, unless all of its values are `neutral`."""

    meaning: str
    neutral: tuple[float | str, ...]


UNSUPPORTED = {
    "obsLikelihoodFlag": Unsupported("a likelihood such as ALN", ("LN",)),
    **dict.fromkeys(("fracMixF", "fracMixN", "fracMixObs"), Unsupported("a heavy-tailed mixture", (0,))),
    "keyVarLogP": Unsupported("partial indices", OFF),
    **dict.fromkeys(("keyLogFmu", "keyLogFrho"), Unsupported("an F that returns to a mean", OFF)),
    **{
        f"keyLogFbound{part}": Unsupported("a bound on F", OFF)
        for part in ("_kappa", "_alpha", "_tau", "TAC_kappa", "TAC_alpha")
    },
    "keyLogFseason": Unsupported("seasons", OFF),
    "seasonTimes": Unsupported("seasons", (0, 1)),
    "isFishingSeason": Unsupported("seasons", (1,)),
    "seasonFirstYear": Unsupported("seasons", (-np.inf,)),
    "seasonFixedEffect": Unsupported("seasons", (0,)),
    "mortalityModelMeanStructure": Unsupported("a structure for the mean of M", OFF),
    "keyMortalityCovariate": Unsupported("covariates of M", OFF),
    "keyScaleMModel": Unsupported("a scaling of M", (0,)),
    "keyMatureObsVar": Unsupported("errors in maturity that differ by age", OFF),
    "recruitmentAutocorrelation": Unsupported("autocorrelated recruitment", (0,)),
    "recVarScaleDegree": Unsupported("a variance of recruitment that depends on SSB", (0,)),
    "fecundityScaling": Unsupported("fecundity that is not in proportion to weight", (1,)),
}
# These change nothing in the fit of any model that is supported.
IDLE = ("hockeyStickCurve", "simFlag", "simKeepRec", "resFlag", "reportingLevel")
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
    "keyXtraSd",
    "logNMeanAssumption",
    "initState",
    "spinoutyear",
    *(key for names in FIELDS.values() for key in (names.switch, names.mean_key, names.error_key) if key),
]


class BadKey(InputError):
    """Names its `key`, so that a reader can add the line."""

    def __init__(self, key: str, fault: str) -> None:
        super().__init__(f"{key} {fault}")
        self.key = key


class FieldKeys(NamedTuple):
    """Of a table that is modelled. A `switch` of 2 smooths the oldest age more than the rest."""

    switch: int
    mean: np.ndarray
    error: np.ndarray
    later_years: int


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
    keyXtraSd: np.ndarray  # Each row is a fleet (from 1), a year, an age and a key.
    logNMeanAssumption: np.ndarray
    initState: int


def unknown_keys(given: Configuration) -> list[str]:
    return [key for key in given if key not in (*READ, *UNSUPPORTED, *IDLE)]


def modelled_tables(given: Configuration) -> dict[str, int]:
    """The switch of each table of `FIELDS` that is replaced by a random field."""
    switches = {
        table: int(_ConfigurationReader(given).choice(names.switch, (), 0, (0, 1, 2)))
        for table, names in FIELDS.items()
    }
    return {table: switch for table, switch in switches.items() if switch}


def field_keys(given: Configuration, ages: np.ndarray) -> dict[str, FieldKeys]:
    values, found = _ConfigurationReader(given), {}

    def by_age(key: str, switch: str) -> np.ndarray:
        keys = values.key(key, ages.shape, np.full(ages.shape, NONE))
        if (keys == NONE).any():
            raise BadKey(key, f"must have a key at every age, since {switch} is on.")
        return keys

    for table, switch in modelled_tables(given).items():
        names, later_years = FIELDS[table], int(values.choice("spinoutyear", (), LATER_YEARS, range(101)))
        error = by_age(names.error_key, names.switch) if names.error_key else 0 * ages
        found[table] = FieldKeys(switch, by_age(names.mean_key, names.switch), error, later_years)
    return found


def model_ages(given: Configuration, fleet_ages: Sequence[np.ndarray | None]) -> np.ndarray:
    observed = np.concatenate([ages for ages in fleet_ages if ages is not None])
    first, last = (
        int(_ConfigurationReader(given).whole(key, (), end))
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
    refuse_unsupported(given)
    values, ages = _ConfigurationReader(given), model_ages(given, fleet_ages)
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
    if (skipped := np.setdiff1d(np.arange(states.max()), states)).size:
        raise BadKey("keyLogFsta", f"skips {skipped[0]}, a state that no age would use. Number them from 0.")
    no_gaps = np.full((fleets, len(ages) - 1), NONE)
    has_surplus_column = np.size(given.get("keyCorObs", ())) == fleets * len(ages)
    gaps = values.key("keyCorObs", matrix if has_surplus_column else no_gaps.shape, no_gaps)
    keys = Keys(
        ages=ages,
        maxAgePlusGroup=plus,
        keyLogFsta=states[0],
        keyVarF=values.key("keyVarF", matrix, np.where(covered & (np.arange(fleets) == 0)[:, None], 0, NONE))[
            0
        ],
        corFlag=int(values.choice("corFlag", (), 2, (0, 1, 2, 3, 4))),
        keyLogFpar=values.key("keyLogFpar", matrix, _numbered(surveyed)),
        keyQpow=values.key("keyQpow", matrix, np.full(matrix, NONE)),
        keyVarLogN=values.key("keyVarLogN", ages.shape, 1 * (ages > ages[0])),
        keyVarObs=values.key("keyVarObs", matrix, np.where(covered, np.arange(fleets)[:, None], NONE)),
        obsCorStruct=values.words("obsCorStruct", fleets, ("ID", "AR", "US")),
        keyCorObs=gaps[:, : len(ages) - 1],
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
        keyXtraSd=values.key("keyXtraSd", (-(-np.size(given.get("keyXtraSd", ())) // 4), 4), []),
        logNMeanAssumption=values.choice("logNMeanAssumption", (2,), [0, 0], (0, 1, 2)),
        initState=int(values.choice("initState", (), 0, (0, 1))),
    )
    _check_together(keys, covered, is_aggregate)
    return keys


class _ConfigurationReader:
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
        if (values >= MAX_KEYS).any():
            raise BadKey(key, f"has {values.max()}, and the limit is {MAX_KEYS - 1}. Number the keys from 0.")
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


def refuse_unsupported(given: Configuration) -> None:
    if unknown := unknown_keys(given):
        key = unknown[0]
        raise BadKey(key, f"is no key of SAM's that is known here. {suggest(key, [*READ, *UNSUPPORTED])}")
    for key, (meaning, neutral) in UNSUPPORTED.items():
        if not all(_is_among(value, neutral) for value in np.ravel(np.asarray(given.get(key, ()), object))):
            raise BadKey(
                key, f"is an option that is not supported: it asks for {meaning}. Remove it, or use SAM."
            )


def _is_among(value: float | str, options: Sequence[float | str]) -> bool:
    try:
        number = float(value)
    except ValueError:
        return value in options
    return options is OFF if np.isnan(number) else number in options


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
    if not fished.any() or np.ptp(np.flatnonzero(fished)) >= fished.sum() or not covered[0, fished].any():
        raise BadKey("keyLogFsta", "must give a state to one unbroken range of the catch's ages.")
    if keys.corFlag == 3 and (keys.keyLogFsta.max() == 0 or keys.initState):
        raise BadKey("corFlag", "3 needs two or more F states, and an initState of 0.")
    if not (
        np.isin(keys.keyXtraSd[:, 0], np.arange(len(covered)) + 1) & (keys.keyXtraSd[:, 3] != NONE)
    ).all():
        raise BadKey(
            "keyXtraSd", f"needs rows of a fleet from 1 to {len(covered)}, a year, an age and a key."
        )
    if (keys.keyVarF[fished] == NONE).any():
        raise BadKey("keyVarF", "must have a key at every age that is fished.")
    if (keys.keyVarLogN == NONE).any():
        raise BadKey("keyVarLogN", "must have a key at every age.")
    if not keys.ages[0] <= keys.fbarRange[0] <= keys.fbarRange[1] <= keys.ages[-1]:
        raise BadKey("fbarRange", f"must be two ages in order, from {keys.ages[0]} to {keys.ages[-1]}.")
    if np.isnan(keys.constRecBreaks).any():
        raise BadKey("constRecBreaks", "must be years.")
    for fleet, own in enumerate(np.vstack([fished & covered[0], covered[1:]])):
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
