"""Appendix B of Rademeyer and Butterworth (2014) as plain loops, sharing no code with lobster-jax."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats

FOLDER = Path(__file__).parents[2] / "models/redfish"
TABLE = pd.read_csv(FOLDER / "catch_and_survey.csv", comment="#", index_col="year")
COMMERCIAL = pd.read_csv(FOLDER / "commercial_lengths.csv", comment="#", index_col="year").rename(columns=int)
LENGTHS, AGES = np.arange(1, 56), np.arange(21)
WEIGHT = 1.106e-5 * LENGTHS**3.08


def selectivity(knots, ln_values, dome, as_bundled=True):
    top = 30 if as_bundled else knots[-1]
    S = np.interp(np.minimum(LENGTHS, top), knots, np.exp(ln_values))
    first = knots[0] - 1
    for i in reversed(range(first)):
        S[i] = S[i + 1] * S[first] / S[first + 1]
    S *= np.exp(dome * np.maximum(LENGTHS - top, 0))
    return S if as_bundled else S / S[first:].max()


def punt_kennedy(observed, predicted):
    """Both are frames of numbers by year and length group."""
    p, fitted = (
        frame.div(frame.sum(axis=1), axis=0).to_numpy() for frame in (observed, predicted.loc[observed.index])
    )
    p, fitted = p[p > 0], fitted[p > 0]
    squares = p * np.log(p / fitted) ** 2
    return 0.01 * np.sum(np.log(np.sqrt(squares.mean() / p)) + squares / squares.mean() / 2)


def pooled(frame, minus):
    return frame.T.groupby(np.clip(frame.columns, minus, 40)).sum().T


class Redfish:
    """With the bundled case's reading, or else with the model's defaults."""

    def __init__(self, p, basis="mean", first_year=1960, change=np.inf, as_bundled=True):
        self.as_bundled = as_bundled
        self.M, self.h, self.table = p["M"], p["h"], TABLE.loc[first_year:]
        start, middle = (p["Linf"] * (1 - np.exp(-p["kappa"] * (AGES + time))) for time in (0, 0.5))
        edges = np.r_[-np.inf, LENGTHS[:-1] + 0.5, np.inf]
        self.key = np.array([np.diff(stats.norm.cdf(edges, mean, p["length_cv"] * mean)) for mean in middle])
        mature = np.r_[0, stats.norm.sf(21.5, start[1:], p["length_cv"] * start[1:])]
        mass = 1.106e-5 * start**3.08
        for age in AGES[1:] if as_bundled else ():
            mass[age] = np.diff(stats.norm.cdf(edges, start[age], p["length_cv"] * start[age])) @ WEIGHT
        self.spawning = mature * mass * np.exp(-0.25 * self.M)
        blocks = zip(p["fishery_ln_selectivity"], p["fishery_dome"], strict=True)
        self.S = [selectivity([20, 25, 30, 35, 40], *block, as_bundled) for block in blocks]
        self.bias = 1 if basis == "median" else np.exp(-(p["sigma_R"] ** 2) / 2)
        self.K = p["K"] / self.bias if basis == "median-start" else p["K"]
        self.R0 = self.K / (self.per_recruit(0, self.S[0]) @ self.spawning)

        N = self.per_recruit(p["initial_F"], self.S[0])
        N *= p["initial_depletion"] * p["K"] / (N @ self.spawning)
        self.N, self.july, caught = [], [], {}
        for (year, catch), deviation in zip(self.table.catch_kt.items(), [*p["deviations"], 0], strict=True):
            S = self.S[int(year >= change)]
            following, F = self.step(N, catch, S, deviation)
            caught[year] = N @ self.key * S
            self.N.append(N)
            self.july.append(N * np.exp(-self.M * 7 / 12) * (1 - self.at_age(S) * F * 7 / 12))
            N = following
        self.following, self.biomass = N, np.array(self.N) @ self.spawning
        self.caught = pd.DataFrame(caught, LENGTHS).T

    def at_age(self, S):
        return self.key @ (S * WEIGHT) / (self.key @ WEIGHT) if self.as_bundled else self.key @ S

    def per_recruit(self, F, S):
        survival, N = np.exp(-self.M) * (1 - F * self.at_age(S)), [1.0]
        for age in range(20):
            N.append(N[-1] * survival[age])
        N[-1] /= 1 - survival[-1]
        return np.array(N)

    def recruits(self, B):
        return 4 * self.h * self.R0 * B / (self.K * (1 - self.h) + (5 * self.h - 1) * B)

    def step(self, N, catch, S, deviation):
        middle = N * np.exp(-self.M / 2)
        F = catch / (middle @ self.key @ (S * WEIGHT))
        left = (middle - middle * self.at_age(S) * F) * np.exp(-self.M / 2)
        N = np.r_[0, left[:-2], left[-2] + left[-1]]
        N[0] = self.recruits(N @ self.spawning) * self.bias * np.exp(deviation)
        return N, F

    def survey_term(self, q, S=1.0):
        errors = np.log(
            self.table.survey_kt / (np.array(self.july) @ self.key @ (S * WEIGHT * (LENGTHS >= 22)))
        ).dropna()
        errors -= errors.mean() if q is None else np.log(q)
        return np.sum(np.log(0.7) + errors**2 / 2 / 0.49)

    def commercial_term(self):
        return punt_kennedy(pooled(COMMERCIAL.loc[self.table.index[0] :], 20), pooled(self.caught, 20))

    def msy(self):
        def equilibrium(F):
            N = self.per_recruit(F, self.S[-1])
            R = optimize.brentq(
                lambda R: self.recruits(R * N @ self.spawning) - R, 1e-9, 2 * self.R0, xtol=1e-13
            )
            return R * F * np.exp(-self.M / 2) * N @ self.key @ (self.S[-1] * WEIGHT), R * N @ self.spawning

        most = 0.3 / (self.key @ self.S[-1]).max()
        return equilibrium(
            optimize.minimize_scalar(
                lambda F: -equilibrium(F)[0], bounds=(0, most), options={"xatol": 1e-10}
            ).x
        )

    def replacement_yield(self):
        def change(catch):
            N = self.following
            for _ in range(2011, 2020):
                N = self.step(N, catch, self.S[-1], 0)[0]
            return N @ self.spawning - self.biomass[-1]

        return optimize.brentq(change, 0, 9, xtol=1e-13)
