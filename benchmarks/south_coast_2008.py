"""What sets the scale of the stock in the real 2008 South Coast data, where our K is five times the
published.

The data are Johnston and Butterworth's (2008), read from LOBSTER_JAX_VALIDATION.
"""

import os
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize

import lobster_jax as lj
from lobster_jax.assessments import spatial

AREAS, SPLIT = {"A1": 1, "A2": 2, "A3": 3}, np.array([0.454, 0.352, 0.194])  # Catch by area is not known.
LINF = np.array([[104.94, 101.05], [107.05, 100.40], [112.59, 110.22]])
PUBLISHED_K = 781.0


class Assessment2008:
    def __init__(self, validation):
        def read(name):
            return pd.read_csv(Path(validation, f"south_coast_2008/{name}.csv"))

        self.catch, self.lengths = (
            read("catch").set_index("season").catch_t.loc[:2006],
            read("lengths_digitised"),
        )
        cpue = read("cpue_digitised").pivot(index="season", columns="area", values="cpue_observed")
        self.cpue, self.published = (
            cpue.reindex(self.catch.index),
            read("published_trajectory").set_index("season"),
        )

    def data(self, M=0.1, mature_age=10, weight_a=0.0007, sigma=0.4, catch_share=1.0):
        def samples(area, sex):
            rows = self.lengths[(self.lengths.area == area) & (self.lengths.sex == sex)]
            table = (
                rows.pivot(index="season", columns="length_class_mm", values="proportion").fillna(0).clip(0)
            )
            return spatial.Samples(table.index, table.columns, table)

        return spatial.Data(
            self.catch.index,
            {name: catch_share * share * self.catch for name, share in zip(AREAS, SPLIT, strict=True)},
            {name: self.cpue[area] for name, area in AREAS.items()},
            {name: [samples(area, sex) for sex in ("male", "female")] for name, area in AREAS.items()},
            edges=np.arange(40, 141, 2.5),
            growth=spatial.Growth(0, 0.09, -1.93, 0, {}, weight_a, 2.846, M, mature_age, 20),
            recruitment=spatial.Recruitment(last_year=2000, split_last_year=2000, sigma=sigma),
            selectivity=spatial.Logistic(mixed=["A3"]),
        )

    def fit(self, K=None, start=None, **assumptions):
        data = self.data(**assumptions)
        model = spatial.model(data, parameters={"Linf_change": {"init": LINF - 75}})
        if K is None:
            return lj.fit(model, data)
        return lj.fit(model.fix({"K": K}).in_one_phase(), data, start={**start.estimates, "K": K})

    def share_of_catch_removed(self):
        """The share that gives the published SSB from the published estimates; and the greatest misfit.

        This uses the plain loop of the bundled case, and fits nothing else.
        """
        plain = runpy.run_path(str(Path(__file__).parents[1] / "models/south-coast/simulate.py"))
        p = plain["truth"]() | {
            "K": PUBLISHED_K,
            "Linf": LINF,
            "kappa": 0.09,
            "share": np.array([0.37, 0.44, 0.19]),
        }
        ssb, recruits = self.published.female_ssb_t.to_numpy(), self.published.recruits.to_numpy()
        expected = 4 * p["h"] * ssb / (PUBLISHED_K * (1 - p["h"]) + (5 * p["h"] - 1) * ssb)
        years, shares = len(self.catch), [p["share"]] * len(ssb)

        def misfit(share):
            def fishing(year, exploitable):
                return np.minimum(share * SPLIT * self.catch.iloc[year] / exploitable, 0.75)

            found = plain["run"](
                p, fishing, [plain["logistic"](p)] * years, recruits / recruits[0] / expected, shares
            )
            return found[0] / ssb[:years] - 1

        share = optimize.minimize_scalar(lambda share: np.sum(misfit(share) ** 2), bounds=(0.02, 1.5)).x
        return share, abs(misfit(share)).max()


def show(label, fit, best):
    found = {name: float(fit.estimates[name]) for name in ("K", "depletion", "h")}
    parts = {
        kind: sum(value - best.terms[name] for name, value in fit.terms.items() if name.startswith(kind))
        for kind in ("", "cpue", "lengths", "recruitment")
    }
    rises = ", ".join(f"{kind or 'objective'} {rise:+.1f}" for kind, rise in parts.items())
    print(
        f"{label}: K {found['K']:.0f}, B/K {found['depletion']:.2f}, h {found['h']:.2f}; {rises}", flush=True
    )


if __name__ == "__main__":
    if "LOBSTER_JAX_VALIDATION" not in os.environ:
        sys.exit("This needs the 2008 data, in south_coast_2008 under LOBSTER_JAX_VALIDATION.")
    stock = Assessment2008(os.environ["LOBSTER_JAX_VALIDATION"])
    best = fit = stock.fit()
    show("The best fit", best, best)
    for K in (3400.0, 3000.0, 2500.0, 2000.0, 1500.0, 1100.0, PUBLISHED_K):
        fit = stock.fit(K, fit)
        show("Profile", fit, best)
    for changed in (
        {"M": 0.07},
        {"M": 0.15},
        {"mature_age": 15},
        {"sigma": 0.8},
        {"weight_a": 0.0014},
        {"catch_share": 0.2},
    ):
        show(changed, stock.fit(**changed), best)
    print(
        "The published SSB follows from removing {:.0%} of the catch, to within {:.0%}.".format(
            *stock.share_of_catch_removed()
        )
    )
