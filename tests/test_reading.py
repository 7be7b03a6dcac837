"""What a reader is shown: numbers, cautions, priors, tables and legends; and what a results folder keeps."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import lobster_jax as lj
from lobster_jax.cases.words import Words
from lobster_jax.core.formatting import number, significant, without_exponents
from lobster_jax.engine.fitting.warnings import OnBound
from lobster_jax.figures.canvas import panels, png
from lobster_jax.figures.document import Page, render
from lobster_jax.figures.tables import parts_of
from lobster_jax.workflow.reporting.assumptions import in_words
from lobster_jax.workflow.reporting.cautions import of_scenarios, with_bounds_together
from lobster_jax.workflow.stages.compact import compact_posterior, compact_replicates


def test_large_numbers_are_written_out():
    assert (significant(10_260.4, 3), number(2.5e9), significant(0.01234, 2)) == (
        "10300",
        "2500000000",
        "0.012",
    )
    assert without_exponents("The TAC is 1.026e+04, not run1e+04.") == "The TAC is 10260, not run1e+04."
    assert without_exponents("The cell '1e+06' is over 1e+05.") == "The cell '1e+06' is over 100000."


def test_scenarios_repeat_no_warning_and_share_one_caution_about_bounds():
    on_K, on_h = (OnBound(name, "is on its", "upper", "5").warning() for name in "Kh")
    warnings = {"a": ["Known.", on_K], "b": ["Known.", "New.", on_K, on_h], "c": []}
    new, bounds = of_scenarios(warnings, already_given=["Known."])
    assert new == "In scenario b: New."
    assert bounds.splitlines()[1:] == [
        "K, at `K.upper` = 5, in scenarios a and b",
        "h, at `h.upper` = 5, in scenario b",
    ]


def test_bounds_are_one_caution_that_names_each_setting_and_comes_before_the_notes():
    bounds = [
        OnBound("h", "is on its", "upper", "1"),
        OnBound("M[1] and M[2]", "are on their", "lower", "0.1"),
    ]
    caution, other = with_bounds_together([bounds[0].warning(), "Something else.", bounds[1].warning()])
    caution = Words({"h": "Steepness", "M": "Mortality"}).reworded(caution)
    assert caution.startswith("2 parameters are on a bound") and other == "Something else."
    page = render(Page("Title", True, "", [], [caution], [], [], "", "", notes=["The data are simulated."]))
    assert "<li>h, at <code>h.upper</code> = 1</li>" in page and "<code>M.lower</code> = 0.1</li>" in page
    assert page.index("Cautions") < page.index("Notes on this case") < page.index("The data are simulated.")


@pytest.mark.parametrize(
    ("given", "ending"),
    [
        ({"prior": dist.LogNormal(0, 1)}, "95% from 0.141 to 7.1"),
        ({"prior": dist.LogNormal(0, 1), "lower": 0.5, "upper": 2e4}, "of 0.5 and an upper bound of 20000"),
        ({"prior": dist.Normal(0, 2), "upper": 3}, "SD 2; cut off by an upper bound of 3"),
        ({"prior": dist.TruncatedNormal(1, 2, low=0)}, "SD 2; cut off by a lower bound of 0"),
    ],
)
def test_a_prior_is_shown_with_the_bounds_that_cut_it(given, ending):
    assert in_words(lj.Parameter(1.0, **given), is_penalised=False).endswith(ending)


def test_a_wide_table_is_split_between_its_pairs_of_columns_and_loses_none():
    headings = [f"Indicator {n}{suffix}" for n in range(15) for suffix in ("", ": published")]
    parts = parts_of(pd.DataFrame(np.ones((2, 30)), ["a", "b"], headings))
    assert [column.heading for part in parts for column in part.columns] == headings and len(parts) > 1
    assert all(part.names == ["a", "b"] and part.columns[-1].heading.endswith("published") for part in parts)


def test_a_legend_is_clear_of_its_plot_and_inside_the_figure():
    figure, (_, ax) = panels(2)
    for n in range(5):
        ax.plot([0, 1], [n, 4 - n], label=f"Survey number {n}")
    legend = ax.legend()
    png(figure)
    box = legend.get_window_extent()
    assert box.y0 >= ax.bbox.y1 - 1 and box.y1 <= figure.bbox.y1 and box.x1 <= figure.bbox.x1


def test_saved_replicates_are_small_and_screen_the_rules_as_before(tmp_path):
    noise, axes = np.random.default_rng(0).lognormal(size=(40, 2500)), ("procedure", "replicate")
    median, mean = {"over_replicates": "median"}, {"over_replicates": "mean"}
    result = xr.Dataset(
        {
            "biomass": (axes, noise, median),
            "tac": (axes, np.full(noise.shape, 46.6), median),  # In single precision this is under 46.6.
            "pct_green": (axes, 100 * np.minimum(noise.round(), 3) / 3, mean),
        }
    )
    lj.save(compact_replicates(result, [lj.mse.Limit("tac", at_least=46.6)]), tmp_path / "mse.nc")
    loaded = lj.load(tmp_path / "mse.nc")
    assert (tmp_path / "mse.nc").stat().st_size < result.nbytes / 4
    assert loaded[["tac", "pct_green"]].identical(result[["tac", "pct_green"]])
    assert loaded["biomass"].dtype == np.float64 and loaded["biomass"].attrs == median
    assert_allclose(loaded["biomass"], noise, rtol=1e-7)
    assert_array_equal(result["biomass"], noise)


def test_a_saved_posterior_keeps_its_draws_exactly(tmp_path):
    noise = np.random.default_rng(0).normal(size=(4, 1000, 20))
    group = xr.Dataset({"x": (("chain", "draw", "year"), noise)})
    posterior = xr.DataTree.from_dict({"posterior": group, "log_likelihood": group})
    lj.save(compact_posterior(posterior), tmp_path / "posterior.nc")
    loaded = lj.load(tmp_path / "posterior.nc")
    assert_array_equal(loaded["posterior"]["x"], noise)
    assert_array_equal(loaded["log_likelihood"]["x"], noise.astype(np.float32))
    assert_array_equal(posterior["log_likelihood"]["x"], noise)
