"""Writes this case's SIMULATED data, by a plain loop over lengths that shares no code with lobster-jax.

The values are the 2012 paper's Variant 1 where it prints them; the README lists the rest.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

SEXES = ("male", "female")
YEARS, AGES, EDGES = np.arange(1973, 2013), np.arange(21), np.arange(40, 141, 2.5)
LENGTHS = (EDGES[1:] + EDGES[:-1]) / 2
CLASSES, PACKS = np.arange(55, 120, 5), np.array([0, 120, 160, 210, 280])  # Lower edges, in mm and in g.
PACK_SIGMA = 0.189
BOOMS = (1980, 1985, 1990, 1995, 2000, 2005)  # Years of great effort, where it saturates.
SATURATION, BELL_PEAK, BELL_WIDTH, BELL_WEIGHT = 0.5, np.array([63.21, 63.28]), 7.25, 0.76


class Area(NamedTuple):
    share: float  # Of the recruits.
    dg: float  # Added to the growth at 75 mm.
    gear: int  # Which of the 2008 assessment's three areas it takes its selectivity from.
    q: float
    cpue_sigma: float
    length_sigma: float
    fishing: float  # Relative F.


class Stock(NamedTuple):
    """If it `saturates`, CPUE is depressed in years of great effort, and the last area selects by a bell."""

    areas: dict[str, Area]
    K: float = 3306.0
    depletion: float = 0.3  # In 2011.
    g75: float = 3.28
    kappa: float = 0.099
    dg_male: float = 0.996
    saturates: bool = False

    @property
    def by_area(self):
        """An `Area` of arrays."""
        return Area(*map(np.array, zip(*self.areas.values(), strict=True)))


VARIANT_1 = Stock(
    {
        "A1E": Area(0.109, -0.796, 0, 0.0121, 0.336, 0.168, 1.1),
        "A1W": Area(0.342, -0.796, 1, 0.00357, 0.152, 0.094, 0.9),
        "A2+3": Area(0.549, 0.0, 2, 0.001, 0.211, 0.093, 1.0),
    }
)
WESTERN = {
    "A2": Area(0.327, 0.0, 1, 0.002, 0.134, 0.115, 0.9),
    "A3": Area(0.17, 0.292, 2, 0.003, 0.26, 0.107, 1.0),
}
THREE_AREAS = Stock(
    {"A1": Area(0.503, -1.609, 0, 0.002, 0.104, 0.103, 1.1), **WESTERN},
    K=3283.0,
    depletion=0.167,
    g75=3.079,
    kappa=0.097,
    dg_male=0.968,
)
EASTERN = {
    "A1E": Area(0.122, -1.609, 0, 0.0121, 0.336, 0.168, 1.1),
    "A1W": Area(0.381, -1.609, 0, 0.00357, 0.152, 0.094, 1.1),
}
STOCKS = {  # By the start of their files' names.
    "simulated": VARIANT_1,
    "simulated_saturating": VARIANT_1._replace(saturates=True),
    "simulated_three_areas": THREE_AREAS,
    "simulated_four_areas": THREE_AREAS._replace(areas=EASTERN | WESTERN),
}


def truth(stock=VARIANT_1, seed=2012):
    """`seed` is that of the recruitment."""
    random, areas = np.random.default_rng(seed), stock.by_area
    return {
        "K": stock.K,
        "h": 0.713,
        "M": 0.1,
        "Linf": 75 + (stock.g75 + np.array([stock.dg_male, 0]) + areas.dg[:, None]) / stock.kappa,
        "kappa": stock.kappa,
        "t0": -1.93,
        "length_cv": 0.104,
        "share": areas.share,
        "female_catchability": np.array([1.25, 1.23, 1.19])[areas.gear],
        "l50": np.array([[67.84, 65.81], [61.98, 62.31], [60.03, 74.42]])[areas.gear],
        "width": np.array([[9.35, 6.57], [8, 8], [8, 6.7]])[areas.gear],
        "deviations": random.normal(0, 0.4, 30),
        "split_deviations": random.normal(0, 0.5, (31, len(stock.areas))),
    }


def logistic(p):
    return special.expit(np.log(19) * (LENGTHS - p["l50"][..., None]) / p["width"][..., None])


def run(p, fishing, selectivity=None, multipliers=None, shares=None):
    """Spawning biomass, exploitable biomass, catch, and numbers caught at length, by year; then the last
    numbers.

    `fishing(year index, exploitable)` gives F. The other arguments are by year, and default to Variant 1's
    forms.
    """
    areas = len(p["share"])
    if selectivity is None:
        selectivity = [logistic(p)] * len(YEARS)
    if multipliers is None:
        multipliers = np.exp(np.r_[0, p["deviations"], np.zeros(10)])
    if shares is None:
        shares = special.softmax(
            np.log(p["share"]) + np.vstack([p["split_deviations"], np.zeros((10, areas))]), 1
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
        S = S * np.column_stack([np.ones(areas), p["female_catchability"]])[..., None]
        present = N[..., None] * key * np.exp(-M / 2)
        exploitable = np.sum(present * S[:, :, None] * middle_mass[..., None], (1, 2, 3))
        caught = present * S[:, :, None] * fishing(y, exploitable)[:, None, None, None]
        found.append(
            (spawning(N), exploitable, np.sum(caught * middle_mass[..., None], (1, 2, 3)), caught.sum(2))
        )
        left = (present - caught).sum(3) * np.exp(-M / 2)
        N = np.concatenate([np.zeros((areas, 2, 1)), left[..., :-2], left[..., -2:].sum(2, keepdims=True)], 2)
        recruits = 4 * h * R1 / (5 * h - 1) * spawning(N) / (p["K"] * (1 - h) / (5 * h - 1) + spawning(N))
        N[..., 0] = recruits * multipliers[y + 1] * shares[y + 1][:, None]
    return *map(np.array, zip(*found, strict=True)), N


def history(stock=VARIANT_1, seed=2012):
    """The true run: a made-up pattern of F, scaled to leave the stock at its depletion in 2011."""
    p = truth(stock, seed)
    pattern = np.interp(
        YEARS, [1973, 1975, 1981, 1990, 1999, 2003, 2012], [0.5, 1.2, 0.7, 1.4, 1.9, 0.9, 0.7]
    )
    curve = logistic(p)
    if stock.saturates:
        pattern = np.where(np.isin(YEARS, BOOMS), 3.5, pattern)
        bell = np.exp(-(((LENGTHS - BELL_PEAK[:, None]) / BELL_WIDTH) ** 2))
        curve[-1] = (1 - BELL_WEIGHT) * curve[-1] + BELL_WEIGHT * bell
        curve[-1] /= curve[-1].max()

    def fished(scale):
        return run(p, lambda y, _: scale * pattern[y] * stock.by_area.fishing, [curve] * len(YEARS))

    most = 0.7 / pattern.max()
    return fished(optimize.brentq(lambda scale: fished(scale)[0][-2] / p["K"] - stock.depletion, 0.01, most))


def observe(true, seed, length_noise=1.0, stock=VARIANT_1, classes_as_in=None):
    """Tables of catch and CPUE, of lengths, and of pack categories, with the papers' observation errors.

    The minus and plus groups suit the `true` run, or another that is given.
    """
    random, (_, exploitable, catch, caught, _) = np.random.default_rng(seed), true
    areas = stock.by_area
    cpue = areas.q * exploitable * random.lognormal(0, areas.cpue_sigma, exploitable.shape)
    if stock.saturates:
        effort = catch / exploitable
        threshold = np.quantile(effort[(YEARS >= 1977) & (YEARS <= 2008)], 0.8, 0)
        cpue *= np.maximum(effort / threshold, 1) ** -SATURATION
    cpue[(YEARS < 1977) | (YEARS > 2010)] = np.nan
    series = pd.DataFrame(
        np.hstack([catch, cpue]),
        pd.Index(YEARS, name="year"),
        [f"{kind}_{a}" for kind in ("catch", "cpue") for a in stock.areas],
    )

    def noisy(numbers, sigma):
        shares = numbers / numbers.sum(1, keepdims=True)
        return special.softmax(np.log(shares) + random.normal(0, sigma / np.sqrt(shares)), 1)

    def pooled(numbers, sizes, lower_edges):
        return numbers @ np.eye(len(lower_edges))[np.searchsorted(lower_edges[1:], sizes, side="right")]

    sampled, rows = (YEARS >= 1995) & (YEARS <= 2010), []
    for a, area in enumerate(stock.areas):
        # As in a real assessment, the minus and plus groups are set to leave no class nearly empty.
        numbers = caught[sampled, a] / caught[sampled, a].sum((1, 2), keepdims=True)
        usual = (classes_as_in or true)[3][sampled, a]
        usual = usual / usual.sum((1, 2), keepdims=True)
        classes = [CLASSES[pooled(usual[:, s], LENGTHS, CLASSES).mean(0) > 0.02] for s in (0, 1)]
        shares = noisy(
            np.hstack([pooled(numbers[:, s], LENGTHS, classes[s]) for s in (0, 1)]),
            length_noise * areas.length_sigma[a],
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


def write(tables, folder, prefix="simulated"):
    for name, table in tables.items():
        table.to_csv(folder / f"{prefix}_{name}.csv", float_format="%.6g", lineterminator="\n")


if __name__ == "__main__":
    for prefix, stock in STOCKS.items():
        write(observe(history(stock), seed=0, stock=stock), Path(__file__).parent, prefix)
