"""For every kind, the future is the fitted model: its past, its MSY, its errors and the shared settings."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lobster_jax as lj
from lobster_jax.assessments.asap import population as asap_population
from lobster_jax.assessments.catch_at_length import population as length_population
from lobster_jax.assessments.sam import population as sam_population
from lobster_jax.assessments.sam.projection.reference import recent_population
from lobster_jax.assessments.sam.projection.stock import population_by_year
from lobster_jax.assessments.size_structured.history import reconstruct as size_history
from lobster_jax.assessments.spatial import population as spatial_population
from lobster_jax.stocks.age_structured import State
from lobster_jax.stocks.catch_equations import Fleets
from lobster_jax.stocks.description import assumptions
from lobster_jax.stocks.fitted_stock import Moment
from lobster_jax.stocks.population import Shocks, in_year, one_draw
from lobster_jax.stocks.recruitment import BevertonHolt, ConstantRecruits

KINDS = ["production", "catch_at_length", "spatial", "asap", "sam", "size_structured"]
pytestmark = [pytest.mark.slow, pytest.mark.ci]  # Each kind's fit takes some seconds.


def parameters(fit):
    return {name: fit.estimates[name] for name in fit.parameters}


def reconstructed(module, fit, data):
    return jax.device_get(jax.jit(lambda p: module.reconstruct(p, data))(parameters(fit)))


def replayed(populations, state, catches, shocks):
    """Take each year's catch from the shared population. The result's fields are by year."""
    years = []
    for population, catch, own in zip(populations, catches, shocks, strict=True):
        state, year = population.take(state, catch, own)
        years.append(year)
    return jax.tree.map(lambda *values: np.array(values), *years)


def test_a_production_models_past_is_replayed(production_stock):
    fit, data, operating_model, _ = production_stock
    population = one_draw(operating_model(sigma_R=0.0, parameter_uncertainty=False).stock.populations, 0)
    found = replayed([population] * 12, fit.estimates["K"], data.catch, [Shocks()] * 12)
    assert_allclose(found.biomass, fit.estimates["biomass"], rtol=1e-9)
    assert_allclose(found.indices[0], np.exp(fit.estimates["ln_q"][1]) * fit.estimates["biomass"], rtol=1e-9)


def test_a_catch_at_length_models_past_is_replayed(catch_at_length_stock):
    fit, data, operating_model, _ = catch_at_length_stock
    x, first = fit.estimates, reconstructed(length_population, fit, data).numbers[0]
    population = one_draw(operating_model().stock.draws.population, 0)
    shocks = [Shocks(np.exp(deviation - 0.4**2 / 2)) for deviation in (*x["deviations"], 0)]
    found = replayed([population] * len(shocks), State(first), data.catch, shocks)
    assert_allclose([found.biomass, found.recruits], [x["spawning_biomass"], x["recruits"]], rtol=1e-9)
    assert_allclose(found.pressure, x["exploitation"], rtol=1e-9)
    seen = np.isfinite(data.indices["survey"].values)
    assert_allclose(found.indices[0][seen], np.asarray(fit.observations["survey"].fitted)[seen], rtol=1e-9)


def test_a_spatial_models_past_is_replayed(spatial_stock):
    fit, data, *_ = spatial_stock
    past = reconstructed(spatial_population, fit, data)
    populations = [
        spatial_population.population_of(past.stock, selectivity, F + 1e-30, shares[:, None])
        for selectivity, F, shares in zip(past.at_age, past.F, past.multipliers[1:], strict=True)
    ]
    found = replayed(populations, State(past.numbers[0]), data.catch.sum(1), [Shocks()] * len(populations))
    assert_allclose(found.biomass, fit.estimates["spawning_biomass"], rtol=1e-9)
    assert_allclose(found.detail.numbers, past.numbers, rtol=1e-9)


def test_asaps_past_is_replayed(asap_stock):
    fit, data, *_ = asap_stock
    x, past = fit.estimates, reconstructed(asap_population, fit, data)
    landings = [fleet.landings for fleet in data.fleets]
    mass = sum(F * part.share * part.fish_weight for F, part in zip(past.fleet_F, landings, strict=True))
    weight = mass / past.F  # Landed, for each fish that is killed.
    populations = [
        asap_population.population_of(data, past.curve, Fleets(F, weight[row]), x["index_at_age"], row)
        for row, F in enumerate(past.F / x["Fbar"][:, None])
    ]
    shocks = [Shocks(np.exp(deviation)) for deviation in (*x["log_recruit_devs"][1:], 0)]
    found = replayed(populations, State(past.numbers[0]), x["catch"], shocks)
    assert_allclose(
        [found.biomass, found.recruits, found.pressure], [x["SSB"], x["recruits"], x["Fbar"]], 1e-8
    )
    for index, survey in zip(found.indices, data.surveys, strict=True):
        seen = survey.values > 0
        assert_allclose(index[seen], np.asarray(fit.observations[survey.name].fitted)[seen], rtol=1e-8)


def test_sams_past_is_replayed(sam_stock):
    fit, data, *_ = sam_stock
    x = fit.estimates
    stock = sam_population.stock_of(x["logN"], x["logF"], data.biology, data)
    errors = np.exp(x["logN"][1:, 1:] - np.asarray(sam_population.expected_survivors(stock, data)))
    shocks = [
        Shocks(recruits, np.r_[1, own]) for recruits, own in zip(x["recruits"][1:], errors, strict=True)
    ]
    selectivity = np.asarray(stock.F) / x["Fbar"][:, None]
    whole = population_by_year(data, data.biology, selectivity, ConstantRecruits(1.0), 2.0)
    found = replayed(
        [in_year(whole, row) for row in range(24)], State(np.exp(x["logN"][0])), x["catch"], shocks
    )
    assert_allclose(found.detail.numbers, np.exp(x["logN"][:-1]), rtol=1e-8)
    assert_allclose([found.biomass, found.pressure], [x["SSB"][:-1], x["Fbar"][:-1]], rtol=1e-8)
    assert_allclose(found.detail.landings, x["landings"], rtol=1e-8)


def size_structured_start(fitted):
    stock = fitted.operating_model(parameter_uncertainty=False).stock
    return stock, stock.start(jax.random.key(0), 0, jnp.zeros((1, 1)))


def test_a_size_structured_models_past_is_replayed(size_structured_stock):
    fit, data, *_ = size_structured_stock
    x, catches = fit.estimates, data.stock.exact.values[:-1].reshape(-1, 2, 1)  # By year, season and fleet.

    @jax.jit
    def replay(stock, start):
        def one_year(numbers, given):
            catch, deviation = given
            population, shocks = (
                replace(start.population, catch_shares=catch / catch.sum()),
                Shocks(jnp.exp(deviation)),
            )
            following, year = population.take(numbers, catch.sum(), shocks)
            index = stock.sightings(Moment(start, 0, population, shocks, None, year, following))[0].expected
            return following, (year.biomass, year.detail.spawning_biomass, year.pressure, index)

        values = data.parameters.spread(parameters(fit))
        first = size_history(values, data.stock, data.growth).fished.numbers[0]
        return jax.lax.scan(one_year, first, (catches, values["recruit_deviation"][: len(catches)]))

    stock, start = size_structured_start(size_structured_stock)
    last, (*found, index) = replay(stock, start)
    assert_allclose(found, [x["vulnerable_biomass"], x["SSB"], x["exploitation"]], rtol=1e-8)
    assert_allclose(last, start.state, rtol=1e-8)
    by_season = np.reshape(fit.observations["cpue"].fitted, (-1, 2))
    assert_allclose(index[-len(by_season) :], np.sqrt(by_season.prod(1)), rtol=1e-8)


def test_a_size_structured_stock_gives_msy_after_fifty_years_at_fmsy(size_structured_stock):
    x, (_, start) = size_structured_stock.fit.estimates, size_structured_start(size_structured_stock)

    def last_year(F):
        def one_year(numbers, _):
            following, year = start.population.step(numbers, F, Shocks())
            return following, (year.catch, year.biomass, year.pressure)

        return jnp.array(jax.lax.scan(one_year, start.state, length=50)[1])[:, -1]

    found = np.array(jax.jit(jax.vmap(last_year))(x["Fmsy"] * np.array([0.98, 1, 1.02])))
    assert_allclose(found[1], [x["MSY"], start.references.biomass, start.references.pressure], rtol=1e-6)
    assert found[:, 0].argmax() == 1


@pytest.mark.parametrize("kind", KINDS[:4])
def test_fishing_at_fmsy_gives_msy_and_any_other_rate_gives_less(kind, request):
    fit, _, operating_model, _ = request.getfixturevalue(f"{kind}_stock")
    quiet = {"stochastic": False} if kind == "spatial" else {"sigma_R": 0.0}
    stock, x = operating_model(parameter_uncertainty=False, **quiet).stock, fit.estimates

    def long_run(rate):
        start = stock.start(jax.random.key(0), 0, jnp.zeros(stock.unknown_year_classes + 1))
        population = in_year(start.population, 0)

        def year(state, _):
            if kind == "spatial":  # Its rate is the catch over the exploitable biomass of all the areas.
                exploitable = start.own.stock.exploitable(state.numbers, population.fleets.selectivity).sum()
                following, fished = population.take(state, rate * exploitable, Shocks())
            else:
                following, fished = population.step(state, rate, Shocks())
            return following, (fished.catch, fished.biomass)

        return jnp.array(jax.lax.scan(year, start.state, length=1000)[1])[:, -1]

    rates = x["Fmsy" if kind == "asap" else "Umsy"] * np.array([0.98, 1, 1.02])
    catch, biomass = np.transpose(jax.jit(jax.vmap(long_run))(rates))
    assert_allclose([catch[1], biomass[1]], [x["MSY"], x["Bmsy"]], rtol=1e-6)
    assert catch.argmax() == 1


def test_sams_operating_model_settles_at_the_equilibrium_of_its_reference_points(sam_stock):
    fit, data, operating_model, _ = sam_stock
    curve, truth = (
        BevertonHolt(0.1, 1e-3),
        operating_model(parameter_uncertainty=False, selectivity_varies=False),
    )
    start = jax.jit(lambda key: truth.stock.start(key, 0, jnp.zeros(7))[:2])(jax.random.key(0))
    population, state = jax.device_get(start)
    recent, population = recent_population(fit, data, curve), in_year(population, 3)
    fleets = population.fleets._replace(selectivity=recent.fleets.selectivity)
    population = replace(population, fleets=fleets, recruitment=recent.recruitment)
    for _ in range(300):
        state, year = population.step(state, 0.3, Shocks())
    settled = recent.equilibrium(0.3)
    assert_allclose([year.catch, year.biomass], [settled.catch, settled.biomass], rtol=1e-8)


def unfished_year(truth):
    """By replicate: the first state, each index without error, what was observed, and the next state."""

    def one(key):
        state, _ = truth.init(key, 0)
        following, news, _ = truth.step(state, 0.0, key)
        true = truth.stock.true_indices(state.start, state.stock, state.place, Shocks())
        return state.stock, jnp.array(true), news, following.stock

    return jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 4000)))


def assert_spread(logs, sd, mean=0.0):
    assert_allclose(logs.std(0), sd, rtol=0.05)
    assert (abs(logs.mean(0) - mean) < 0.07 * np.asarray(sd)).all()


def test_a_production_models_data_have_the_likelihoods_spread(production_stock):
    fit, _, operating_model, _ = production_stock
    x = fit.estimates
    truth = operating_model(process_sd=0.1, parameter_uncertainty=False, indices=["survey", "cpue"])
    B, _, news, following = unfished_year(truth)
    assert_spread(np.log(news["indices"] / B[:, None]), x["sigma"], x["ln_q"])
    assert_spread(np.log(following / (B + x["r"] * B * (1 - B / x["K"]))), 0.1)


def test_a_catch_at_length_models_data_have_the_likelihoods_spread(catch_at_length_stock):
    fit, data, operating_model, _ = catch_at_length_stock
    state, true, news, _ = unfished_year(operating_model())
    survey, expected = data.indices["survey"], reconstructed(length_population, fit, data).following[0]
    assert_spread(np.log(news["index"] / true[:, 0]), survey.sigma[np.isfinite(survey.values)][-1])
    assert_spread(np.log(state.numbers[:, 0] / expected), 0.4)


def test_a_spatial_models_data_have_the_likelihoods_spread(spatial_stock):
    _, true, news, following = unfished_year(spatial_stock.operating_model())
    assert_spread(np.log(news["indices"] / true), spatial_stock.fit.estimates["cpue_sigma"])
    assert_allclose(np.log(following.numbers[:, :, 0, 0].sum(1)).std(), 0.4, rtol=0.05)


def test_asaps_data_have_the_likelihoods_spread(asap_stock):
    x = asap_stock.fit.estimates
    truth = asap_stock.operating_model(parameter_uncertainty=False, indices=["survey", "cpue"])
    state, true, news, _ = unfished_year(truth)
    assert_spread(np.log(news["indices"] / true), np.sqrt(np.log1p(np.array([0.2, 0.25]) ** 2)))
    assert_spread(np.log(state.numbers[:, 0] / x["next_numbers"][0]), x["log_recruit_devs"].std())


def test_a_size_structured_models_data_have_the_likelihoods_spread(size_structured_stock):
    fit, _, operating_model, _ = size_structured_stock
    _, true, news, _ = unfished_year(operating_model(parameter_uncertainty=False))
    each_season = np.sqrt(np.log1p(0.08**2) + np.log1p(fit.estimates["extra_cv"].item() ** 2))
    assert_allclose(each_season, 0.15, rtol=0.25)  # That with which the CPUE was simulated.
    assert_spread(np.log(news["index"] / true[:, 0]), each_season / np.sqrt(2))


def test_a_size_structured_fits_draws_have_its_standard_errors(size_structured_stock):
    fit, draws = size_structured_stock.fit, size_structured_stock.operating_model(draws=500).stock.draws
    found = draws.levels | {"Bnext": np.sum(draws.numbers * draws.population.yardstick, (1, 2))}
    for name, values in found.items():
        assert abs(np.median(values) - fit.estimates[name]) < 0.3 * fit.std_errors[name], name
        assert_allclose(values.std(), fit.std_errors[name], rtol=0.15, err_msg=name)


def test_sams_data_have_the_likelihoods_spread_with_its_weights(sam_stock):
    fit, data, operating_model, _ = sam_stock
    x, survey, M = fit.estimates, data.fleets[2], (4 * 0.2 + 0.8) / 5
    state, _, news, following = unfished_year(operating_model(parameter_uncertainty=False))
    sd = np.exp(x["logSdLogObs"])[list(survey.sd_key)] / np.sqrt(25)
    assert_allclose(sd, 0.2, rtol=0.25)  # That with which the survey was made up.
    assert_spread(np.log(news["fleets"][2] / state.numbers), sd, x["logFpar"][list(survey.q_key)] - 0.2 * M)
    assert_spread(np.log(following.numbers[:, 1:4] / state.numbers[:, :3]), np.exp(x["logSdLogN"][1]), -M)


@pytest.mark.parametrize("kind", KINDS)
def test_every_shared_setting_has_its_effect(kind, request):
    stock = request.getfixturevalue(f"{kind}_stock")
    neutral = {name: {"multiplier": 1.0} for name in ("regime_shift", "M_change", "growth_change")}
    neutral |= {"parameter_uncertainty": True, "sigma_R": 0.05, "recruitment_autocorrelation": 0.0}
    plain_index = {"sd": 0.1, "autocorrelation": 0.0, "hyperstability": 1.0, "creep": 0.0, "every": 2}

    def run(index=(), **changes):
        truth = stock.operating_model(**neutral | changes, indices={stock.index: plain_index | dict(index)})
        assert truth.is_uncertain and "SD of" in assumptions(truth)[f"indices.{stock.index}"]
        runs = lj.evaluate(truth, lj.mse.ConstantTAC(1.0), replicates=100, trajectories=True)
        return runs.isel(procedure=0).transpose("replicate", ...)

    base = run()
    assert {"biomass", "catch", "index", "relative_biomass", "relative_F", "below_blim", "green"} <= set(base)
    assert_allclose(base["catch"], 1.0)
    assert np.isnan(base["index"][0]).sum() == 3

    def final(runs, name):
        return runs[name].values[:, -1].reshape(100, -1).sum(1)

    young = "biomass" if kind == "production" else "recruits"
    assert np.median(final(run(regime_shift={"multiplier": 0.5}), young) / final(base, young)) < 0.95
    for change in ({"M_change": {"multiplier": 1.5}}, {"growth_change": {"multiplier": 0.8}}):
        assert np.median(final(run(**change), "biomass") / final(base, "biomass")) < 0.95, change
    assert np.log(final(run(sigma_R=0.2), young) / final(base, young)).std() > 0.1
    assert np.log(final(run(recruitment_autocorrelation=0.8), young) / final(base, young)).std() > 0.01
    for change in ({"sd": 0.3}, {"autocorrelation": 0.8}, {"hyperstability": 0.5}, {"creep": 0.05}):
        runs = run(change)
        assert_array_equal(runs["biomass"], base["biomass"])
        assert (final(runs, "index_if_surveyed") != final(base, "index_if_surveyed")).all(), change
    year = int(base["year"][2])
    assert_array_equal(np.isfinite(run({"every": None, "years": [year]})["index"][0]), base["year"] == year)
