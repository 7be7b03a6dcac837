"""A made-up stock, worked out in plain loops and written in the layout of Stock Synthesis's Report.sso."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, minimize_scalar

FIRST, LAST, R0 = 2001, 2020, 5000.0
AGES = np.arange(9)
YEARS = range(FIRST, LAST + 1)
BENCHMARK = FIRST - 3
AGE_HEADER = " ".join(map(str, AGES))
# Number, type, timing, units of the catch, units of the index and name.
FLEETS = [(1, 1, -1, 1, 1, "trawl"), (2, 1, -1, 2, 30, "line"), (3, 3, 1, 2, 0, "survey")]


def row(*parts):
    words = [word for part in parts for word in np.atleast_1d(part).tolist()]
    return " ".join(f"{word:.6g}" if isinstance(word, float) else str(word) for word in words)


@dataclass
class MadeUp:
    """The trawl releases small fish, of which some survive. The line's index is in special units."""

    is_old: bool = False  # As 3.30.16, with indented titles and one row of M for each sex.
    sexes: int = 2
    platoons: int = 1
    steepness: float = 0.7
    curve: str = "SR_BH_steep"
    spr_proxy: float | None = None
    has_benchmarks: bool = True
    bycatch: str = ""  # The line is a bycatch fleet that is "held" and not counted, or "scaled" and counted.
    growth: float = 0.0  # The yearly rise in every weight.
    spawning_at_0: float = 0.0
    survey_drift: float = 0.0  # Of the survey's expected values, from those that its selectivity gives.
    has_indices: bool = True
    rises_for_ever: bool = False  # Fish weigh the same at every age, so the yield per recruit has no top.
    short_search: float = 1.0  # The report's Fmsy over the true one.

    def __post_init__(self):
        self.morphs = [(sex, platoon) for sex in range(self.sexes) for platoon in range(self.platoons)]
        self.shares = np.full(len(self.morphs), 1 / len(self.morphs))
        self.M = np.array([0.2 + 0.05 * sex + 0.2 / (1 + AGES) for sex, _ in self.morphs])
        self.half = 0.5 if self.sexes == 1 else 1.0
        self.virgin = R0 * self.per_recruit(self.M)
        self.S0 = self.spawning(self.virgin, FIRST)
        self.run_history()
        self.find_msy()

    def weight(self, year):
        grown = (1 + self.growth) ** ((LAST if year == BENCHMARK else year) - FIRST)
        sizes = [(1 - 0.2 * sex + 0.1 * platoon) for sex, platoon in self.morphs]
        return grown * np.outer(
            sizes, 3 * (1 - np.exp(-0.3 * (AGES + 1))) ** (0 if self.rises_for_ever else 3)
        )

    def fecundity(self, year):
        mature = np.where(AGES > 0, 1 / (1 + np.exp(2 * (3 - AGES))), self.spawning_at_0)
        return self.weight(year) * mature * np.array([[sex == 0] for sex, _ in self.morphs])

    def spawning(self, numbers, year):
        return self.half * np.sum(numbers * self.fecundity(year))

    def selectivity(self, fleet):
        return np.tile(1 / (1 + np.exp([2.0, 4.0, 1.0][fleet - 1] - AGES)), (len(self.morphs), 1))

    def dying(self, fleet):
        return self.selectivity(fleet) * (1 - 0.6 / (1 + AGES) if fleet == 1 else 1)

    def dead_weight(self, fleet, year):
        return self.weight(year) * (1.05 if fleet == 1 else 1)

    def per_recruit(self, Z):
        numbers = np.zeros(Z.shape)
        numbers[:, 0] = self.shares
        for age in AGES[1:]:
            numbers[:, age] = numbers[:, age - 1] * np.exp(-Z[:, age - 1])
        numbers[:, -1] /= 1 - np.exp(-Z[:, -1])
        return numbers

    def fished(self, numbers, F):
        """Z, and the dead of each fleet in numbers at age."""
        Z = self.M + F[1] * self.dying(1) + F[2] * self.dying(2)
        return Z, {fleet: numbers * F[fleet] * self.dying(fleet) * (1 - np.exp(-Z)) / Z for fleet in F}

    def curve_at(self, SSB):
        h, x = self.steepness, SSB + 0.1
        return 4 * h * R0 * x / (self.S0 * (1 - h) + (5 * h - 1) * x)

    def run_history(self):
        self.F, self.N, self.Z, self.dead, self.SSB, self.recruits = {}, {}, {}, {}, {}, {}
        random, numbers = np.random.default_rng(3), self.virgin.copy()
        for year in YEARS:
            self.SSB[year] = self.spawning(numbers, year)
            self.recruits[year] = self.curve_at(self.SSB[year]) * np.exp(random.normal(0, 0.3))
            numbers[:, 0] = self.shares * self.recruits[year]
            self.N[year], self.F[year] = numbers, {1: 0.012 * (year - FIRST), 2: 0.05 * (year > FIRST)}
            self.Z[year], self.dead[year] = self.fished(numbers, self.F[year])
            survivors, numbers = numbers * np.exp(-self.Z[year]), np.zeros(numbers.shape)
            numbers[:, 1:] = survivors[:, :-1]
            numbers[:, -1] += survivors[:, -1]
        self.next_SSB = self.spawning(numbers, LAST)

    def equilibrium(self, multiplier):
        """Yield, SSB, SPR and each fleet's F."""
        F = {1: multiplier, 2: 0.05 if self.bycatch == "held" else 0.05 / 0.228 * multiplier}
        one = self.per_recruit(self.fished(0.0, F)[0])
        spawning, unfished = (self.spawning(own, BENCHMARK) for own in (one, self.per_recruit(self.M)))
        h = self.steepness
        recruits = R0 * (4 * h * spawning - (1 - h) * unfished) / ((5 * h - 1) * spawning)
        dead, counted = self.fished(recruits * one, F)[1], [1] if self.bycatch == "held" else [1, 2]
        catch = sum(np.sum(dead[fleet] * self.dead_weight(fleet, BENCHMARK)) for fleet in counted)
        return catch, recruits * spawning, spawning / unfished, F

    def find_msy(self):
        options = {"bounds": (0.01, 4), "method": "bounded", "options": {"xatol": 1e-9}}
        best = minimize_scalar(lambda multiplier: -self.equilibrium(multiplier)[0], **options).x
        self.MSY, self.Bmsy, *_ = self.equilibrium(best)
        if self.spr_proxy:
            best = brentq(lambda multiplier: self.equilibrium(multiplier)[2] - self.spr_proxy, 0.01, 4)
        *self.stated, self.F[BENCHMARK] = self.equilibrium(best * self.short_search)

    def catch(self, year, fleet):
        return np.sum(self.dead[year][fleet] * self.dead_weight(fleet, year))

    def text(self):
        basis = "calculate_FMSY" if self.is_old else "find_Fmsy_to_maximize_dead_catch"
        names = ("Dead_Catch_MSY", "SSB_MSY", "SPR_MSY")
        tables = {
            "DEFINITIONS": self.definitions(),
            "PARAMETERS": [
                "Num Label Value",
                *("1 Eggs/kg_inter_Fem_GP_1 1", "2 Eggs/kg_slope_wt_Fem_GP_1 0"),
                *(row(3, self.curve, self.steepness), "4 SR_sigmaR 0.4", "5 SR_autocorr 0.2"),
                "6 Q_power_trawl(1) -0.3",
            ],
            "DERIVED_QUANTITIES": [
                "SPR_report_basis: 1-SPR",
                " Label Value  StdDev",
                *(
                    row(name, value * self.has_benchmarks, 0)
                    for name, value in zip(names, self.stated, strict=True)
                ),
            ],
            "TIME_SERIES    BioSmry_age:_1  Continuous_F": self.time_series(),
            "Kobe_Plot": [f"MSY_basis:_{'set_Fmsy=Fspr' if self.spr_proxy else basis}", "Yr  B/Bmsy  F/Fmsy"],
            "SPAWN_RECRUIT": [
                "#",
                "Yr SpawnBio exp_recr with_regime dev",
                *(
                    row(year, SSB, [self.curve_at(SSB)] * 2, np.sin(2.0 * year))
                    for year, SSB in self.SSB.items()
                ),
            ],
            "INDEX_2": self.indices(),
            "AGE_SELEX": self.factors(),
            "NUMBERS_AT_AGE": self.numbers(),
            "DISCARD_AT_AGE": self.discards(),
            "Natural_Mortality": self.natural_mortality(),
        }
        lines = [
            "#V3.30.16.00;_safe" if self.is_old else "#V3.30.22.1;_safe",
            "Convergence_Level: 2e-05 is_final",
        ]
        for title, rows in tables.items():
            lines += ["", " " * self.is_old + title, *rows]
        return "\n".join([*lines, "#", "BIOLOGY", "1 2 3", ""])

    def definitions(self):
        entries = {"N_seasons": 1, "Season_Durations": 1, "Spawn_month": 1, "N_areas": 1, "Start_year": FIRST}
        entries |= {"End_year": LAST, "Max_age": AGES[-1], "Empirical_wt_at_age(0,1)": 0, "Fecundity": 1}
        yield from (f"{name}: {value}" for name, value in entries.items())
        yield "#"
        yield "Fleet fleet_type timing area catch_units catch_mult survey_units survey_error Fleet_name"
        for number, kind, timing, catch_units, units, name in FLEETS:
            yield row(
                number, 2 if self.bycatch and number == 2 else kind, timing, 1, catch_units, 0, units, 0, name
            )

    def time_series(self):
        yield "Area Yr Era SpawnBio Recruit_0 dead(B):_1 dead(N):_1 dead(B):_2 dead(N):_2"
        yield row(1, FIRST - 2, "VIRG", self.S0, R0, 0, 0, 0, 0)
        for year in YEARS:
            catches = [[self.catch(year, fleet), dead.sum()] for fleet, dead in self.dead[year].items()]
            yield row(1, year, "TIME", self.SSB[year], self.recruits[year], *catches)

    def indices(self):
        """The survey is in numbers, in every other year. The trawl's index is of its mean biomass."""
        yield "Fleet Fleet_name Yr Time Vuln_bio Obs Exp Eff_Q SE Use"
        for year in YEARS if self.has_indices else ():
            N, Z, error = self.N[year], self.Z[year], np.exp(0.1 * (-1) ** (year // 2))
            mass = np.sum(N * (1 - np.exp(-Z)) / Z * self.selectivity(1) * self.weight(year))
            seen = np.sum(N * np.exp(-0.25 * Z) * self.selectivity(3))
            drift = 1 + self.survey_drift
            if year < 2012:
                yield row(1, "trawl", year, year + 0.5, mass, 0.01 * mass * error, 0.01 * mass, 0.01, 0.3, 1)
            yield row(2, "line", year, year + 0.5, 1, 1, 1, 1, 0.3, 1)
            observed, use = (0.5 * seen * drift * error, 1) if year % 2 == 0 else (1, -1)
            yield row(3, "survey", year, year + 0.25, seen, observed, 0.5 * seen * drift, 0.5, 0.25, use)

    def factors(self):
        yield "Asel_is_age_selectivity_alone"
        yield f"Factor Fleet Yr Seas Sex Morph Label  {AGE_HEADER}"

        def rows(name, fleet, year, values):
            for place, (sex, _) in enumerate(self.morphs):
                if name != "Fecund" or sex == 0:
                    yield row(name, fleet, year, 1, sex + 1, place + 1, "label", values[place])

        for year in (BENCHMARK, *YEARS):
            yield from rows("Fecund", "NA", year, self.fecundity(year))
            for fleet in (1, 2, 3):
                if year <= FIRST:  # A missing year repeats the one before.
                    yield from rows("Asel2", fleet, year, self.selectivity(fleet))
                yield from rows("bodywt", fleet, year, self.weight(year))
                if fleet < 3:
                    F = self.F[year][fleet] * (self.has_benchmarks or year != BENCHMARK)
                    yield from rows("F", fleet, year, F * self.selectivity(fleet))
        yield from rows("sel_nums", 1, LAST + 1, self.selectivity(1))
        yield from rows("sel*wt", 1, LAST + 1, self.selectivity(1) * self.weight(LAST))
        yield from rows("dead_nums", 1, LAST + 1, self.dying(1))
        yield from rows("dead*wt", 1, LAST + 1, self.dying(1) * self.dead_weight(1, LAST))

    def numbers(self):
        yield f"Bio_Pattern Sex Settlement Platoon Morph Yr Beg/Mid {AGE_HEADER}"
        for place, (sex, platoon) in enumerate(self.morphs):
            for year, numbers in {FIRST - 2: self.virgin, FIRST - 1: self.virgin, **self.N}.items():
                yield row(1, sex + 1, 1, platoon + 1, place + 1, year, "B", numbers[place])
                yield row(1, sex + 1, 1, platoon + 1, place + 1, year, "M", 0 * AGES)

    def discards(self):
        yield f"Area Fleet XX Type Morph Yr XX {AGE_HEADER}"
        for place in range(len(self.morphs)):
            for year in YEARS:
                dead = self.dead[year][1]
                for kind, values in {"dead": dead, "sel": dead * self.selectivity(1) / self.dying(1)}.items():
                    yield row(1, 1, "XX", kind, place + 1, year, "XX", values[place])

    def natural_mortality(self):
        yield "Method: 3"
        yield f"Bio_Pattern Sex Settlement {'Seas' if self.is_old else 'Yr'} {AGE_HEADER}"
        for sex in range(self.sexes):
            for when in [1] if self.is_old else range(BENCHMARK, LAST + 1):
                yield row(1, sex + 1, 1, when, self.M[sex * self.platoons])
