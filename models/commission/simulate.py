"""Makes the SIMULATED tables in this folder. They describe no real stock.

Run: python simulate.py
"""

from pathlib import Path

import numpy as np
import pandas as pd

YEARS, AGES = np.arange(1990, 2025), np.arange(1, 11)
M, R0, STEEPNESS, SIGMA_R = 0.3, 4000.0, 0.8, 0.4
MATURITY = np.array([0, 0, 0.2, 0.6, 0.9, 1, 1, 1, 1, 1])
WEIGHT = np.array([2, 6, 11, 17, 22, 27, 31, 34, 36, 39.0])
SELECTIVITY = 1 / (1 + np.exp((3.5 - AGES) / 0.6))


def simulate(seed: int) -> dict[str, pd.DataFrame]:
    """Return the tables by their files' names. The stock starts unfished, and is overfished for a time."""
    random = np.random.default_rng(seed)
    numbers = R0 * np.exp(-M * (AGES - 1.0))
    numbers[-1] /= 1 - np.exp(-M)
    unfished = numbers @ (MATURITY * WEIGHT)
    totals, ages = [], []
    for level in np.interp(YEARS, [1990, 2010, 2024], [0.02, 0.45, 0.33]):
        F = level * random.lognormal(0, 0.1) * SELECTIVITY
        present = numbers * (1 - np.exp(-F - M)) / (F + M)
        cpue = 2e-5 * (present * SELECTIVITY) @ WEIGHT * random.lognormal(0, 0.15)
        totals.append({"catch": round((F * present) @ WEIGHT), "cpue": round(cpue, 3)})
        ages.append(random.multinomial(80, F * present / (F @ present)))
        depletion, survivors = numbers @ (MATURITY * WEIGHT) / unfished, numbers * np.exp(-F - M)
        recruits = 4 * STEEPNESS * R0 * depletion / (1 - STEEPNESS + (5 * STEEPNESS - 1) * depletion)
        numbers = np.r_[recruits * random.lognormal(0, SIGMA_R), survivors[:-2], survivors[-2:].sum()]
    index = pd.Index(YEARS, name="year")
    return {
        "simulated_catch_and_cpue.csv": pd.DataFrame(totals, index),
        "simulated_ages.csv": pd.DataFrame(ages, index, AGES),
    }


if __name__ == "__main__":
    for name, table in simulate(seed=2).items():
        table.to_csv(Path(__file__).with_name(name), lineterminator="\n")
