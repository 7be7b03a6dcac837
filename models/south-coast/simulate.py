"""Writes this case's SIMULATED data, by a plain loop over lengths that shares no code with lobster-jax.

The values are the 2012 paper's Variant 1 where it prints them; the README lists the rest.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special

AREAS, SEXES = ("A1E", "A1W", "A2+3"), ("male", "female")
YEARS, AGES, EDGES = np.arange(1973, 2013), np.arange(21), np.arange(40, 141, 2.5)
LENGTHS = (EDGES[1:] + EDGES[:-1]) / 2
CLASSES, PACKS = np.arange(55, 120, 5), np.array([0, 120, 160, 210, 280])  # Lower edges, in mm and in g.
Q, CPUE_SIGMA, LENGTH_SIGMA, PACK_SIGMA = (
    [0.0121, 0.00357, 0.001],
    [0.336, 0.152, 0.211],
    [0.168, 0.094, 0.093],
    0.189,
)


def truth():
    random = np.random.default_rng(2012)
    return {
        "K": 3306.0,
        "h": 0.713,
        "M": 0.1,
        "Linf": 75 + (3.28 + np.array([0.996, 0]) + np.array([[-0.796], [-0.796], [0]])) / 0.099,
        "kappa": 0.099,
        "t0": -1.93,
        "length_cv": 0.104,
        "share": np.array([0.109, 0.342, 0.549]),
        "female_catchability": np.array([1.25, 1.23, 1.19]),
        "l50": np.array([[67.84, 65.81], [61.98, 62.31], [60.03, 74.42]]),
        "width": np.array([[9.35, 6.57], [8, 8], [8, 6.7]]),
        "deviations": random.normal(0, 0.4, 30),
        "split_deviations": random.normal(0, 0.5, (31, 3)),
    }


def run(p, fishing, selectivity=None, multipliers=None, shares=None):
    """Spawning biomass, exploitable biomass, catch, and numbers caught at length, by year; then the last
    numbers.

    `fishing(year index, exploitable)` gives F. The other arguments are by year, and default to Variant 1's
    forms.
    """
    if selectivity is None:
        selectivity = [
            special.expit(np.log(19) * (LENGTHS - p["l50"][..., None]) / p["width"][..., None])
        ] * len(YEARS)
    if multipliers is None:
        multipliers = np.exp(np.r_[0, p["deviations"], np.zeros(10)])
    if shares is None:
        shares = special.softmax(
            np.log(p["share"]) + np.vstack([p["split_deviations"], np.zeros((10, 3))]), 1
        )
    start, middle = (
        p["Linf"][..., None] * (1 - np.exp(-p["kappa"] * (AGES + t - p["t0"]))) for t in (0, 0.5)
    )
    z = (EDGES[1:-1] / start[..., None] - 1) / p["length_cv"]
    z = np.where(
        abs(z) > 2.9, np.sign(z) * (3 - 2.5 * np.maximum(3.1 - abs(z), 0) ** 2), z
    )  # Cut at 3 SD, rounded.
    key = np.diff(special.ndtr(z), prepend=special.ndtr(-3), append=special.ndtr(3)) / (
        1 - 2 * special.ndtr(-3)
    )
    mass, middle_mass, M, h = 0.0007 * start**2.846, 0.0007 * middle**2.846, p["M"], p["h"]

    def spawning(N):
        return np.sum(N[:, 1, 10:] * mass[:, 1, 10:])

    N = p["share"][:, None, None] * np.ones((1, 2, 1)) * np.exp(-M * AGES)
    N[..., -1] /= 1 - np.exp(-M)
    R1 = p["K"] / spawning(N)
    N, found = R1 * N, []
    N[..., 0] = R1 * shares[0][:, None]
    for y, S in enumerate(selectivity):
        S = S * np.column_stack([np.ones(3), p["female_catchability"]])[..., None]
        present = N[..., None] * key * np.exp(-M / 2)
        exploitable = np.sum(present * S[:, :, None] * middle_mass[..., None], (1, 2, 3))
        caught = present * S[:, :, None] * fishing(y, exploitable)[:, None, None, None]
        found.append(
            (spawning(N), exploitable, np.sum(caught * middle_mass[..., None], (1, 2, 3)), caught.sum(2))
        )
        left = (present - caught).sum(3) * np.exp(-M / 2)
        N = np.concatenate([np.zeros((3, 2, 1)), left[..., :-2], left[..., -2:].sum(2, keepdims=True)], 2)
        recruits = 4 * h * R1 / (5 * h - 1) * spawning(N) / (p["K"] * (1 - h) / (5 * h - 1) + spawning(N))
        N[..., 0] = recruits * multipliers[y + 1] * shares[y + 1][:, None]
    return *map(np.array, zip(*found, strict=True)), N


def history():
    """The true run: a made-up pattern of F, scaled so that spawning biomass in 2011 is 0.3 K."""
    p, pattern = (
        truth(),
        np.interp(YEARS, [1973, 1975, 1981, 1990, 1999, 2003, 2012], [0.5, 1.2, 0.7, 1.4, 1.9, 0.9, 0.7]),
    )

    def fished(scale):
        return run(p, lambda y, _: scale * pattern[y] * np.array([1.1, 0.9, 1.0]))

    return fished(optimize.brentq(lambda scale: fished(scale)[0][-2] / p["K"] - 0.3, 0.01, 0.4))


def observe(true, seed, length_noise=1.0):
    """Tables of catch and CPUE, of lengths, and of pack categories, with the papers' observation errors."""
    random, (_, exploitable, catch, caught, _) = np.random.default_rng(seed), true
    cpue = Q * exploitable * random.lognormal(0, CPUE_SIGMA, exploitable.shape)
    cpue[(YEARS < 1977) | (YEARS > 2010)] = np.nan
    series = pd.DataFrame(
        np.hstack([catch, cpue]),
        pd.Index(YEARS, name="year"),
        [f"{kind}_{a}" for kind in ("catch", "cpue") for a in AREAS],
    )

    def noisy(numbers, sigma):
        shares = numbers / numbers.sum(1, keepdims=True)
        return special.softmax(np.log(shares) + random.normal(0, sigma / np.sqrt(shares)), 1)

    def pooled(numbers, sizes, lower_edges):
        return numbers @ np.eye(len(lower_edges))[np.searchsorted(lower_edges[1:], sizes, side="right")]

    sampled, rows = (YEARS >= 1995) & (YEARS <= 2010), []
    for a, area in enumerate(AREAS):
        # As in a real assessment, the minus and plus groups are set to leave no class nearly empty.
        numbers = caught[sampled, a] / caught[sampled, a].sum((1, 2), keepdims=True)
        classes = [CLASSES[pooled(numbers[:, s], LENGTHS, CLASSES).mean(0) > 0.02] for s in (0, 1)]
        shares = noisy(
            np.hstack([pooled(numbers[:, s], LENGTHS, classes[s]) for s in (0, 1)]),
            length_noise * LENGTH_SIGMA[a],
        )
        labels = [(sex, length) for sex, edges in zip(SEXES, classes, strict=True) for length in edges]
        rows += [
            (year, area, *label, share)
            for year, row in zip(YEARS[sampled], shares, strict=True)
            for label, share in zip(labels, row, strict=True)
        ]
    packed = (YEARS >= 1990) & (YEARS <= 2010)
    packs = noisy(pooled(caught[packed].sum((1, 2)), 0.0007 * LENGTHS**2.846, PACKS), PACK_SIGMA)
    lengths = pd.DataFrame(rows, columns=["year", "area", "sex", "length", "proportion"]).set_index("year")
    return {
        "catch_and_cpue": series,
        "lengths": lengths,
        "packs": pd.DataFrame(packs, pd.Index(YEARS[packed], name="year"), PACKS),
    }


def write(tables, folder):
    for name, table in tables.items():
        table.to_csv(folder / f"simulated_{name}.csv", float_format="%.6g")


if __name__ == "__main__":
    write(observe(history(), seed=0), Path(__file__).parent)
