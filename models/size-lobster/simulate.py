"""Makes the SIMULATED tables in this folder. They describe no real stock.

Run: python simulate.py
"""

import math
from pathlib import Path

import numpy as np
import pandas as pd

YEARS, SEASONS, EDGES = np.arange(1990, 2025), (1, 2), np.arange(34, 91, 4)
SIZE = (EDGES[:-1] + EDGES[1:]) / 2  # Tail width in mm.
GROUPS, SEXES = ("male", "immature_female", "mature_female"), ("male", "female", "female")
M, RECRUITS_OF_EACH_SEX, RECRUIT_SD = 0.15, 600_000, 0.4
GROWTH_AT_50 = {"male": 6.0, "female": 5.0}  # In mm a year.
GROWTH_RATIO = {"male": 0.5, "female": 0.3}  # Growth at 80 mm over that at 50.
GROWTH_CV, GROWTH_MIN_SD, TAG_SD = 0.5, 0.5, 1.0
MATURE_50, MATURE_WIDTH = 56.0, 8.0
SELECTIVITY_50, SELECTIVITY_SCALE = {"male": 49.0, "female": 53.0}, {"male": 2.5, "female": 3.5}
LEGAL_SIZE, HANDLING_MORTALITY = {"male": 54, "female": 58}, 0.1
WEIGHT = {"male": 4.2e-9 * SIZE**2.94, "female": 1.3e-8 * SIZE**2.55}  # In tonnes.
CATCHABILITY, CPUE_STATED_CV, CPUE_SD, SAMPLE_SIZE, TAGS_OF_EACH_SEX = 1e-3, 0.08, 0.15, 120, 150
YEARLY_F = np.interp(YEARS, [1990, 1998, 2006, 2011, 2016, 2024], [0.04, 0.3, 1.0, 1.0, 0.25, 0.2])


def growth(sex: str, size: np.ndarray, years: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the SD of the increment, on a von Bertalanffy curve."""
    slope = GROWTH_AT_50[sex] * (1 - GROWTH_RATIO[sex]) / (80 - 50)
    largest = 50 + GROWTH_AT_50[sex] / slope
    mean = np.maximum((largest - size) * (1 - (1 - slope) ** years), 0)
    return mean, np.sqrt(years) * np.maximum(GROWTH_CV * mean / years, GROWTH_MIN_SD)


def half_year_matrix(sex: str) -> np.ndarray:
    mean, sd = growth(sex, SIZE, 0.5)
    z = (EDGES[1:-1] - (SIZE + mean)[:, None]) / sd[:, None]
    return np.diff((1 + np.vectorize(math.erf)(z / math.sqrt(2))) / 2, prepend=0, append=1)


MATRICES = np.array([half_year_matrix(sex) for sex in SEXES])
SELECTIVITY = np.array([1 / (1 + np.exp((SELECTIVITY_50[s] - SIZE) / SELECTIVITY_SCALE[s])) for s in SEXES])


def after_a_season(numbers: np.ndarray, Z: float | np.ndarray, yearly_recruits: float) -> np.ndarray:
    male, immature, mature = np.einsum("gi,gij->gj", numbers * np.exp(-Z), MATRICES)
    maturing = 0.5 * immature / (1 + 19 ** ((MATURE_50 - SIZE) / MATURE_WIDTH))
    spread = np.exp(-(((SIZE - 38) / 4) ** 2) / 2)
    recruits = 0.5 * yearly_recruits * spread / spread.sum()
    return np.array([male + recruits, immature - maturing + recruits, mature + maturing])


def simulate(seed: int) -> dict[str, pd.DataFrame]:
    """Return the tables by their files' names. The stock starts unfished, is depleted, and then recovers."""
    random, numbers = np.random.default_rng(seed), np.zeros((len(GROUPS), len(SIZE)))
    for _ in range(1000):
        numbers = after_a_season(numbers, M / 2, RECRUITS_OF_EACH_SEX)
    weight = np.array([WEIGHT[sex] for sex in SEXES])
    catch, cpue, lengths, truth = [], [], [], []
    for year, yearly_F in zip(YEARS, YEARLY_F, strict=True):
        recruits = RECRUITS_OF_EACH_SEX * random.lognormal(-(RECRUIT_SD**2) / 2, RECRUIT_SD)
        for season in SEASONS:
            when, kept = {"year": year, "season": season}, np.array([LEGAL_SIZE[s] < SIZE for s in SEXES])
            if season == 1:
                kept[2] = False  # Mature females carry eggs.
                vulnerable, spawners = np.sum(numbers * SELECTIVITY * kept * weight), numbers[2] @ weight[2]
                truth.append({"year": year, "vulnerable_biomass": vulnerable, "SSB": spawners})
            F = yearly_F / 2 * random.lognormal(0, 0.1)
            Z = M / 2 + F * SELECTIVITY * np.where(kept, 1, HANDLING_MORTALITY)
            met = numbers * SELECTIVITY * (1 - np.exp(-Z)) / Z
            legal = np.sum(met * kept * weight)
            catch.append(when | {"value": round(F * legal, 1)})
            if year >= 1993:
                value = CATCHABILITY * legal * random.lognormal(0, CPUE_SD)
                cpue.append(when | {"value": round(value, 3), "cv": CPUE_STATED_CV})
            if year >= 1998:
                sample = random.multinomial(SAMPLE_SIZE, met.ravel() / met.sum()).reshape(met.shape)
                for group, counts in zip(GROUPS, sample, strict=True):
                    share = {"share": round(counts.sum() / SAMPLE_SIZE, 4), "share_n": SAMPLE_SIZE}
                    by_class = dict(zip(EDGES[:-1], counts, strict=True))
                    lengths.append(when | {"group": group, "n": counts.sum()} | share | by_class)
            numbers = after_a_season(numbers, Z, recruits)
    return {
        "catch.csv": pd.DataFrame(catch),
        "indices.csv": pd.DataFrame(cpue),
        "compositions.csv": pd.DataFrame(lengths),
        "tags.csv": pd.concat([tagged(sex, random) for sex in GROWTH_AT_50]),
        "true_biomass.csv": pd.DataFrame(truth).round(1),
    }


def tagged(sex: str, random: np.random.Generator) -> pd.DataFrame:
    years = random.uniform(0.1, 2.5, TAGS_OF_EACH_SEX).round(2)
    release = random.uniform(42, 78, TAGS_OF_EACH_SEX).round(1)
    mean, sd = growth(sex, release, years)
    recapture = random.normal(release + mean, np.hypot(sd, TAG_SD)).round(1)
    return pd.DataFrame({"growth": sex, "years": years, "release_size": release, "recapture_size": recapture})


if __name__ == "__main__":
    for name, table in simulate(seed=1).items():
        table.to_csv(Path(__file__).with_name(name), index=False, lineterminator="\n")
