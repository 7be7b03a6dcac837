"""How the results of CRA 9's trial 1 depend on where the prior on K fades out."""

import pandas as pd

import lobster_jax as lj
from lobster_jax.fisheries.priors import Tapered

INDICATORS = ["meanBio", "meanComm", "meanCPUE", "AAVH", "pct_below_Bmsy"]


def summarised(case, posterior, rules):
    return lj.mse.summarise(lj.evaluate(case.operating_model(posterior), rules, replicates=2500))


if __name__ == "__main__":
    base, trial = lj.Case("cra9"), lj.Case("cra9", scenario="high-recreational")
    candidates = {name: rule for name, rule in base.rules.items() if name.startswith(("simple", "plateau"))}
    screened = lj.mse.screen(summarised(base, base.sample(base.fit()), candidates), base.limits)
    rules, fit, rows = {name: candidates[name] for name in screened.query("passed").index}, trial.fit(), {}
    for edge in (1500.0, 2000.0, 3000.0, 5000.0, 10000.0):
        model = trial.model.fix({"sigma": fit.estimates["sigma"]}).changed({"K": {"prior": Tapered(edge)}})
        posterior = lj.sample(
            model, trial.data, start=fit.estimates, warmup=500, draws=3000, target_accept=0.97
        )
        medians = {name: float(posterior["posterior"][name].median()) for name in ("K", "MSY")}
        rows[edge] = medians | summarised(trial, posterior, rules)[INDICATORS].median().to_dict()
    print(pd.DataFrame(rows).T.rename_axis("edge (t)").round(2))
