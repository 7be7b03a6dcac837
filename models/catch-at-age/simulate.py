"""Writes this case's simulated data, by a plain loop that shares no code with model.py."""

from pathlib import Path

import numpy as np
import pandas as pd

TRUTH = {
    "ln_R": 11.0,
    "ln_q": -6.0,
    "sigma_R": 0.5,
    "sigma_N": 0.1,
    "sigma_F": 0.1,
    "sigma_catch": 0.15,
    "sigma_survey": 0.25,
}
YEARS, AGES, M = np.arange(1985, 2026), np.arange(1, 11), 0.2


def simulate(seed=1):
    """Catch and survey by year and age, with the true numbers; and the biology by age."""
    random, rows = np.random.default_rng(seed), []
    fished = np.array([0.04, 0.1, 0.2, 0.28, 0.3, 0.3])
    numbers = np.exp(TRUTH["ln_R"] - 0.4 * (AGES - 1))
    for year in YEARS:
        F = np.append(fished, [fished[-1]] * 4)
        Z = F + M
        catch = numbers * F / Z * (1 - np.exp(-Z)) * random.lognormal(0, TRUTH["sigma_catch"], 10)
        survey = numbers * np.exp(TRUTH["ln_q"] - Z / 2) * random.lognormal(0, TRUTH["sigma_survey"], 10)
        rows.append(
            pd.DataFrame(
                {"year": year, "age": AGES, "catch": catch, "survey": survey, "true_numbers": numbers}
            )
        )
        left = numbers * np.exp(-Z)
        older = np.append(left[:-2], left[-2:].sum()) * random.lognormal(0, TRUTH["sigma_N"], 9)
        numbers = np.append(random.lognormal(TRUTH["ln_R"], TRUTH["sigma_R"]), older)
        fished = fished * random.lognormal(0, TRUTH["sigma_F"], 6)
    weight, maturity = 6 * (1 - np.exp(-0.25 * AGES)) ** 3, 1 / (1 + np.exp(-2 * (AGES - 3.5)))
    return pd.concat(rows), pd.DataFrame({"age": AGES, "weight": weight, "maturity": maturity, "M": M})


if __name__ == "__main__":
    for name, table in zip(("catch_and_survey", "biology"), simulate(), strict=True):
        table.to_csv(Path(__file__).with_name(f"simulated_{name}.csv"), index=False, float_format="%.5g")
