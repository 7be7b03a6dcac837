"""Makes the SIMULATED tables in this folder. They describe no real stock.

Run: python simulate.py
"""

from pathlib import Path

import numpy as np
import pandas as pd

YEARS, AGES = np.arange(1985, 2025), np.arange(1, 9)
M, R0, STEEPNESS, SIGMA_R = 0.25, 20000.0, 0.75, 0.5
MATURITY = np.array([0, 0.2, 0.7, 1, 1, 1, 1, 1])
WEIGHT = np.array([0.15, 0.5, 1.0, 1.6, 2.2, 2.7, 3.1, 3.6])
RELEASED, RELEASE_MORTALITY = np.array([0.9, 0.4, 0.05, 0, 0, 0, 0, 0]), 0.8
MESH_CHANGE = 2005


def logistic(middle: float, slope: float) -> np.ndarray:
    curve = 1 / (1 + np.exp((middle - AGES) / slope))
    return curve / curve.max()


def simulate(seed: int) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
    """The tables by their files' names; and the true SSB, recruits and Fbar."""
    random = np.random.default_rng(seed)

    def noise(sd: float) -> float:
        return np.exp(sd * random.normal())

    def sample(numbers: np.ndarray, size: int) -> np.ndarray:
        return random.multinomial(size, numbers / numbers.sum())

    per_recruit = np.exp(-M * (AGES - 1.0))
    per_recruit[-1] /= 1 - np.exp(-M)
    S0 = R0 * per_recruit @ (MATURITY * WEIGHT)
    numbers = R0 * per_recruit * np.exp(-0.05 * (AGES - 1))
    totals, truth = [], []
    ages: dict[str, list[np.ndarray]] = {"trawl": [], "discard": [], "longline": [], "survey": []}
    for year in YEARS:
        trawl = np.interp(year, [1985, 2000, 2012, 2024], [0.05, 0.5, 0.2, 0.15]) * noise(0.1)
        trawl *= logistic(2.2, 0.4) if year < MESH_CHANGE else logistic(3.0, 0.5)
        longline = np.interp(year, [1985, 2024], [0.04, 0.1]) * noise(0.1) * logistic(4.5, 0.7)
        dying = np.array([trawl * (1 - RELEASED), trawl * RELEASED * RELEASE_MORTALITY, longline])
        Z = M + dying.sum(0)
        landed, discarded, hooked = dying / Z * numbers * (1 - np.exp(-Z))
        surveyed = numbers * np.exp(-0.25 * Z) * logistic(1.5, 0.5)
        totals.append(
            {
                "trawl": landed @ WEIGHT * noise(0.05),
                "trawl_discards": discarded @ WEIGHT * noise(0.2),
                "longline": hooked @ WEIGHT * noise(0.05),
                "survey": 0.002 * surveyed.sum() * noise(0.2),
                "cpue": 0.0001 * (numbers * np.exp(-0.5 * Z) * logistic(4.5, 0.7)) @ WEIGHT * noise(0.25),
            }
        )
        for name, fish, size in zip(
            ages, (landed, discarded, hooked, surveyed), (100, 30, 60, 80), strict=True
        ):
            ages[name].append(sample(fish, size))
        ssb = numbers @ (MATURITY * WEIGHT)
        truth.append({"SSB": ssb, "recruits": numbers[0], "Fbar": dying.sum(0)[3:6].mean()})
        survivors = numbers * np.exp(-Z)
        expected = 4 * STEEPNESS * R0 * ssb / (S0 * (1 - STEEPNESS) + (5 * STEEPNESS - 1) * ssb)
        numbers = np.r_[expected * noise(SIGMA_R), survivors[:-2], survivors[-2:].sum()]

    index = pd.Index(YEARS, name="year")
    tables = {f"simulated_{name}_ages.csv": pd.DataFrame(rows, index, AGES) for name, rows in ages.items()}
    tables["simulated_catch_and_indices.csv"] = pd.DataFrame(totals, index).round(3)
    return tables, pd.DataFrame(truth, index)


if __name__ == "__main__":
    for name, table in simulate(seed=1)[0].items():
        table.to_csv(Path(__file__).with_name(name), lineterminator="\n")
