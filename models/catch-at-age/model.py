"""A state-space catch-at-age model, in the style of SAM (Nielsen and Berg 2014), on SIMULATED data.

Log numbers at age and log fishing mortality are random effects. Copy this folder to start a model of your
own.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import lobster_jax as lj

FISHED_AGES = 6  # Older fish share the sixth age's fishing mortality.
SURVEY_TIME = 0.5

# For the manager's page, with two simple reference points: 40% of the unfished SSB, and an F equal to M.
status = {
    "biomass": "SSB",
    "biomass_reference": "B40",
    "pressure": "Fbar",
    "pressure_reference": "M",
    "catch": "yield",
}
labels = {
    "M": "Natural mortality, M (per year)",
    "ln_R": "Mean log recruitment",
    "ln_q": "Log catchability",
    "ln_N": "Log numbers",
    "ln_F": "Log F",
    "sigma_N": "SD of log survival",
    "sigma_F": "SD of steps in log F",
    "sigma_catch": "SD of log catch",
    "sigma_survey": "SD of the log survey",
}


def catch_at_age(p, data):
    ln_N, ln_F, years = p["ln_N"], p["ln_F"], data["year"]
    F = jnp.exp(ln_F)[:, np.minimum(np.arange(ln_N.shape[1]), FISHED_AGES - 1)]
    Z = F + data["M"]
    survivors = (ln_N - Z)[:-1]
    plus_group = jnp.logaddexp(survivors[:, -2], survivors[:, -1])
    older = jnp.column_stack([survivors[:, :-2], plus_group])
    ln_catch = ln_N + jnp.log(F / Z * -jnp.expm1(-Z))
    ln_survey = p["ln_q"] + ln_N - SURVEY_TIME * Z

    # The first year's states have no process term, so their priors are flat.
    terms = {
        "recruitment": lj.process("ln_N", dist.Normal(p["ln_R"], p["sigma_R"]), at=np.s_[1:, 0]),
        "survival": lj.process("ln_N", dist.Normal(older, p["sigma_N"]), at=np.s_[1:, 1:]),
        "fishing": lj.process("ln_F", dist.Normal(ln_F[:-1], p["sigma_F"]), at=np.s_[1:]),
        "catch": lj.observe(dist.LogNormal(ln_catch, p["sigma_catch"]), data["catch"], years=years),
        "survey": lj.observe(dist.LogNormal(ln_survey, p["sigma_survey"]), data["survey"], years=years),
    }
    unfished = jnp.exp(p["ln_R"] + p["sigma_R"] ** 2 / 2 + data["M"] - jnp.cumsum(data["M"]))
    unfished = unfished.at[-1].divide(1 - jnp.exp(-data["M"][-1]))
    derived = {
        "B40": 0.4 * unfished @ (data["weight"] * data["maturity"]),
        "M": data["M"][3:7].mean(),
        "SSB": jnp.exp(ln_N) @ (data["weight"] * data["maturity"]),
        "recruits": jnp.exp(ln_N[:, 0]),
        "Fbar": F[:, 3:7].mean(1),
    }
    return lj.Outcome(terms, derived)


def build(folder):
    """lobster-jax calls this with the case's folder, and takes back the model and its data."""
    table = lj.read_table(folder / "simulated_catch_and_survey.csv")
    biology = lj.read_table(folder / "simulated_biology.csv")
    catch, survey = (table.pivot(index="year", columns="age", values=name) for name in ("catch", "survey"))
    data = {"year": catch.index, "catch": catch.to_numpy(), "survey": survey.to_numpy()}
    data |= {"weight": biology["weight"], "maturity": biology["maturity"], "M": biology["m"]}
    data["yield"] = data["catch"] @ data["weight"].to_numpy()

    sigmas = ("sigma_R", "sigma_N", "sigma_F", "sigma_catch", "sigma_survey")
    parameters = {
        "ln_R": lj.Parameter(10.0),
        "ln_q": lj.Parameter(-5.0),
        **{name: lj.Parameter(0.5, lower=0) for name in sigmas},
        "ln_N": lj.Parameter(np.full(catch.shape, 8.0), random=True, dims=("year", "age")),
        "ln_F": lj.Parameter(
            np.full((len(catch), FISHED_AGES), -1.0), random=True, dims=("year", "fished_age")
        ),
    }
    model = lj.Model(
        catch_at_age,
        parameters,
        coords={"year": catch.index, "age": catch.columns, "fished_age": catch.columns[:FISHED_AGES]},
        dims={
            "SSB": "year",
            "recruits": "year",
            "Fbar": "year",
            "catch": ("year", "age"),
            "survey": ("year", "age"),
        },
        positive=["B40", "SSB", "recruits", "Fbar"],
    )
    return model, data
