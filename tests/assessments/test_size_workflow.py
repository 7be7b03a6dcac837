"""The size-structured model's draws, residuals, figures and diagnostics."""

import tomllib
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import lobster_jax as lj
from lobster_jax import report
from lobster_jax.assessments import size_structured
from lobster_jax.assessments.size_structured.kind import _caveats
from lobster_jax.assessments.size_structured.likelihoods import (
    FlooredMultinomial,
    RobustMultinomial,
    RobustNormal,
)
from lobster_jax.diagnostics import Diagnostics
from lobster_jax.diagnostics.residuals import runs_test
from lobster_jax.engine.results.rows import side_by_side

LOBSTER = Path(__file__).parents[2] / "models" / "size-lobster"
SHARES = np.array([0.0, 0.2, 0.3, 0.5, 0.0])  # The end classes are beyond the pooled tails.
DRAWS = 10_000


@pytest.mark.slow
def test_drawn_compositions_have_the_variance_of_their_effective_size():
    sizes, weights = np.array([1.4, 2.5, 20.0]), np.array([1.0, 1.0, 0.25])

    @jax.jit
    def draw(key):
        shape = (DRAWS, len(sizes))
        law = RobustMultinomial(SHARES, np.broadcast_to(sizes, shape), SHARES > 0)
        return lj.observe(law, np.broadcast_to(SHARES, (*shape, 5)), weight=weights).simulate(key)

    drawn = np.asarray(draw(jax.random.key(0)))
    assert_allclose(drawn.sum(-1), 1)
    assert_allclose(drawn.mean(0), np.tile(SHARES, (3, 1)), atol=0.01)
    assert_allclose(drawn.var(0), SHARES * (1 - SHARES) / (sizes * weights)[:, None], rtol=0.05)


def test_a_class_that_must_be_empty_has_a_finite_residual_only_if_it_is_not():
    observed = np.array([0.1, 0.1, 0.3, 0.5, 0.0])
    found = np.asarray(jax.jit(lambda: FlooredMultinomial(SHARES, 16.0, 1e-5).residuals(observed))())
    assert_allclose(found[1:4], [-1, 0, 0], atol=1e-4)
    assert 10 < found[0] < np.inf and np.isnan(found[4])


def test_tags_are_drawn_and_judged_with_the_sd_of_one_animal():
    @jax.jit
    def draw(key):
        term = lj.observe(RobustNormal(3.0, 2.0), np.full(DRAWS, 7.0), weight=4.0)
        return term.simulate(key), term.residuals()

    drawn, residuals = map(np.asarray, draw(jax.random.key(0)))
    assert_allclose([drawn.mean(), drawn.std()], [3, 2], rtol=0.02)
    assert_allclose(residuals, 2)


def test_the_runs_test_of_thousands_of_tags_nears_its_normal_limit():
    signs = np.random.default_rng(1).normal(size=7000)
    above, below, runs = (signs > 0).sum(), (signs < 0).sum(), 1 + np.count_nonzero(np.diff(signs > 0))
    mean = 1 + 2 * above * below / 7000
    assert_allclose(
        runs_test(signs), norm.cdf(runs + 0.5, mean, np.sqrt((mean - 1) * (mean - 2) / 6999)), 0.01
    )


def test_samples_of_one_year_stand_side_by_side_within_it():
    assert_allclose(side_by_side(np.array([2001, 2000, 2001, 2004])), [2001, 2000, 2001.5, 2004])


@pytest.fixture(scope="module")
def repeated():
    """A model with two samples a year, and with tags that are listed by their growth."""
    years, rng = np.repeat([2000, 2001, 2002, 2003], 2), np.random.default_rng(0)
    release, growth = np.tile([50, 60], 100), np.sort(rng.normal(size=200))
    data = {"index": rng.normal(size=8), "growth": growth, "sizes": rng.multinomial(30, SHARES, 8) / 30}

    def function(p, data):
        terms = {
            "index": lj.observe(dist.Normal(p["mean"], 1.0), data["index"], years=years),
            "tags": lj.observe(dist.Normal(p["mean"], 1.0), data["growth"]),
            "sizes": lj.observe(FlooredMultinomial(SHARES, 30.0), data["sizes"], years=years),
        }
        return lj.Outcome(terms)

    axes = {"coords": {"tags_release_size": release}, "dims": {"tags": "tags_release_size"}}
    model = lj.Model(function, {"mean": lj.Parameter(0.0)}, **axes)
    return model, data, lj.fit(model, data)


@pytest.mark.slow
def test_figures_show_every_sample_of_a_year_and_tags_by_their_size(repeated):
    fit = repeated[-1]
    titles = [ax.texts[0].get_text() for ax in report.plot_compositions(fit, "sizes").axes]
    assert titles == ["Mean", *(f"{year} no. {turn}" for year in range(2000, 2004) for turn in (1, 2))]
    index, _, tags, _ = report.plot_fits(fit).axes
    assert_allclose(index.lines[0].get_xdata(), np.arange(2000, 2004, 0.5))
    assert tags.get_xlabel() == "Release size" and set(tags.lines[0].get_xdata()) == {50, 60}


@pytest.mark.slow
def test_diagnostics_tell_samples_apart_and_skip_what_says_nothing(repeated):
    checks = Diagnostics(*repeated)
    residuals = checks.residuals()
    assert residuals.observations.sel(term="sizes") == 8 * 3
    assert residuals.runs_p.sel(term="tags") > 0.01  # In the order of the file there are only two runs.
    assert checks.influence().indexes["observation"].is_unique
    assert list(checks.hindcast(peels=1, followed=["index"]).term.values) == ["sizes"]


@pytest.mark.slow
@pytest.mark.ci
def test_the_simulated_lobster_is_recovered_reported_and_diagnosed(cli, tmp_path):
    code, printed = cli("fit", LOBSTER, "--out", tmp_path)
    assert code == 0, printed
    table = pd.read_csv(tmp_path / "estimates.csv", index_col=0)
    truth = pd.read_csv(LOBSTER / "true_biomass.csv", index_col=0)
    found = table.loc[[f"SSB[{year}]" for year in truth.index]]
    assert (abs(found["estimate"] - truth["SSB"].values) < 3.5 * found["std_error"]).all()
    assert (table.loc[["Bmsy", "MSY"], "std_error"] > 0).all()
    assert "The growth matrix" in (tmp_path / "report.html").read_text(encoding="utf-8")

    inputs = size_structured.read(LOBSTER, **tomllib.loads((LOBSTER / "case.toml").read_text())["model"])
    fit = lj.load(tmp_path / "fit.nc")
    checks = Diagnostics(size_structured.model(inputs), inputs.data, fit)
    # The data were drawn from this model. The females' many near-empty classes make their SDNR erratic.
    sdnr = checks.residuals().sdnr.sel(term=["cpue", "lengths_male", "lengths_shares", "tags"])
    assert_allclose(sdnr, 1, atol=0.1)

    # A catch that cannot be taken in the last year costs nothing in a peel that drops that year.
    refits, last_catch = checks._refits, pd.read_csv(LOBSTER / "catch.csv")["value"].iloc[-1]
    flat = refits.sources.flat.copy()
    flat[np.isclose(flat, last_catch, rtol=1e-12)] = 1e5
    whole, peeled = (
        refits.state(refits.changes._replace(last_year=np.asarray(year)), flat).terms["catch_shortfall"]
        for year in (2024.0, 2023.0)
    )
    assert whole > 1000 and peeled < 1e-8

    # Two seasons share the F, so the cap of 10 in one of them is reached between 11 and 20.
    below, above = (replace(fit, estimates={**fit.estimates, "Fmsy": F}) for F in (11.0, 20.0))
    assert not _caveats(inputs.data, below) and "cap" in _caveats(inputs.data, above)[0]
