"""Writes this case's SIMULATED ICES files, by a plain loop that shares no code with lobster-jax."""

from pathlib import Path

import numpy as np

YEARS, AGES = np.arange(1990, 2025), np.arange(1, 8)  # The catch stops a year before the last.
M, WEIGHT = np.array([0.5, 0.3, 0.2, 0.2, 0.2, 0.2, 0.2]), np.array([0.2, 0.7, 1.6, 2.8, 4.1, 5.4, 7.0])
MATURITY, LANDED = np.array([0, 0.1, 0.5, 0.9, 1, 1, 1]), np.array([0.2, 0.7, 1, 1, 1, 1, 1])
STATE = np.array([0, 1, 2, 3, 4, 4, 4])  # The F state of each age.
SD = {"F": 0.12, "recruits": 0.5, "survival": 0.1, "catch": 0.2, "Spring survey": 0.3, "Autumn survey": 0.35}
F_CORRELATION = 0.85
# The first and last year, the time of year, and the catchability at each age from 1.
SURVEYS = {
    "Spring survey": (1996, 2024, 0.15, [0.004, 0.012, 0.02, 0.024, 0.024]),
    "Autumn survey": (2002, 2023, 0.7, [0.01, 0.02, 0.022, 0.022]),
}


def history(random):
    """Numbers (thousands) and F, by year and age. Recruits vary about a constant mean."""
    steps = SD["F"] ** 2 * F_CORRELATION ** abs(np.arange(5)[:, None] - np.arange(5))
    ln_F = np.log([0.1, 0.3, 0.45, 0.5, 0.5])
    N = 100_000 * np.exp(-np.r_[0, np.cumsum(M + np.exp(ln_F[STATE]))[:-1]])
    numbers, F = [], []
    for _ in YEARS:
        numbers.append(N)
        F.append(np.exp(ln_F[STATE]))
        left = N * np.exp(-F[-1] - M)
        N = np.r_[100_000, left[:-2], left[-2] + left[-1]]
        N = N * random.lognormal(0, [SD["recruits"]] + [SD["survival"]] * 6)
        ln_F = ln_F + random.multivariate_normal(np.zeros(5), steps, method="cholesky")
    return np.array(numbers), np.array(F)


def table(title, years, values, code):
    rows = [" ".join(f"{value:.5g}" for value in row) for row in np.atleast_2d(values)]
    return "\n".join([f"SIMULATED {title}", "1 2", f"{years[0]} {years[-1]}", "1 7", str(code), *rows, ""])


def files(seed):
    """The text of each file, and the true numbers and F."""
    random = np.random.default_rng(seed)
    N, F = history(random)
    catch = N * F / (F + M) * (1 - np.exp(-F - M)) * random.lognormal(0, SD["catch"], N.shape)
    lines = ["SIMULATED surveys", "102"]
    for name, (first, last, time, q) in SURVEYS.items():
        rows = (first <= YEARS) & (last >= YEARS)
        index = q * (N * np.exp(-time * (F + M)))[rows, : len(q)]
        index *= random.lognormal(0, SD[name], index.shape)
        lines += [name, f"{first} {last}", f"1 1 {time - 0.05:.2f} {time + 0.05:.2f}", f"1 {len(q)}"]
        lines += ["1 " + " ".join(f"{value:.5g}" for value in row) for row in index]
    texts = {
        "cn.dat": table("catch in numbers (thousands)", YEARS[:-1], catch[:-1], 1),
        "cw.dat": table("weight in the catch (kg)", YEARS[:-1], WEIGHT, 2),
        "lw.dat": table("weight in the landings (kg)", YEARS[:-1], WEIGHT, 2),
        "lf.dat": table("landed fraction", YEARS[:-1], LANDED, 2),
        "sw.dat": table("weight in the stock (kg)", YEARS, WEIGHT, 2),
        "mo.dat": table("proportion mature", YEARS, MATURITY, 2),
        "nm.dat": table("natural mortality", YEARS, M, 2),
        "pf.dat": table("share of F before spawning", YEARS, 0, 3),
        "pm.dat": table("share of M before spawning", YEARS, 0, 3),
        "survey.dat": "\n".join([*lines, ""]),
    }
    return texts, N, F


if __name__ == "__main__":
    for name, text in files(seed=3)[0].items():
        (Path(__file__).parent / name).write_text(text, newline="\n")
