"""The CRA 9 posterior by importance sampling, sharing no code or coordinates with lobster-jax.

It draws K, p, r / (1 + p) and the last biomass, and runs the dynamics backwards, in which direction
they are stable. The first biomass has two solutions, and both count. Each ln q is summed over a grid.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from scipy.stats import multivariate_t

TABLE = pd.read_csv(Path(__file__).parents[2] / "models/cra9/cra9.csv", comment="#")
SIGMA = {"cpue_day": 0.15826, "cpue_pot": 0.18215}

# The main body, the region of very large K, and the neck between them.
PROPOSALS = [
    ([7, -1.5, -1.55, 6.5], [0.12, 1.3, 0.15, 0.14]),
    ([10.3, 1, -2.4, 7.2], [1, 0.5, 0.3, 0.4]),
    ([7.8, 0.3, -2.1, 7], [0.7, 0.8, 0.4, 0.4]),
]


def weighted_draws(count=150_000):
    """Draws with weights under the paper's uniform priors."""
    laws = [multivariate_t(m, np.diag(s) ** 2, df=4, seed=i) for i, (m, s) in enumerate(PROPOSALS)]
    z = np.concatenate([law.rvs(count) for law in laws])
    with np.errstate(all="ignore"):
        draws = pd.concat(_branches(z, z.sum(1) - np.log(sum(law.pdf(z) for law in laws))))
    inside = (
        draws.K.between(50, 1e5)
        & draws.Binit.between(50, 1e5)
        & draws.r.between(0.01, 1.5)
        & draws.p.between(0.01, 5)
    )
    draws = draws[inside & np.isfinite(draws.weight)]
    return draws.assign(weight=np.exp(draws.weight - logsumexp(draws.weight)))


def _branches(z, log_weight):
    K, p, rate, last = np.exp(z.T)
    r = rate * (1 + p)
    peak = K * ((1 + p / r) / (1 + p)) ** (1 / p)

    def grown(b):
        return b + r / p * b * (1 - (b / K) ** p)

    def slope(b):
        return 1 + r / p * (1 - (1 + p) * (b / K) ** p)

    def before(target, b, steps):
        for _ in range(steps):
            b = b - (grown(b) - target) / slope(b)
        return np.where(target < grown(peak), b, np.nan)

    path = [last]
    for catch in TABLE.total[-2:0:-1]:
        path.insert(0, before(path[0] + catch, np.minimum(path[0], peak / 2), 6))
        log_weight = log_weight - np.log(slope(path[0]))
    for guess in (1.0, K * (1 + p / r) ** (1 / p)):
        first = before(path[0] + TABLE.total[0], guess, 20)
        weight = log_weight + np.log((1 + p) / abs(slope(first)))
        for name, sigma in SIGMA.items():
            errors = np.log(TABLE[name].to_numpy()[:, None] / [first, *path])[TABLE[name].notna()]
            errors = (errors - np.median(errors, 0)) / sigma + sigma / 2
            grid = [
                np.log(np.exp(-((errors - shift) ** 2) / 2) + 0.01).sum(0)
                for shift in np.linspace(-2.5, 2.5, 21)
            ]
            weight = weight + logsumexp(grid, 0)
        bmsy = K * (1 + p) ** (-1 / p)
        yield pd.DataFrame(
            {
                "K": K,
                "Binit": first,
                "r": r,
                "p": p,
                "Bmsy": bmsy,
                "MSY": rate * bmsy,
                "Bcurrent": last,
                "weight": weight,
            }
        )
