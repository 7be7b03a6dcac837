"""A commission's figures and the tables for Slick, on made-up results whose answers are known."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax import mse, report
from lobster_jax.figures.canvas import png

RULES, MODELS, YEARS, REPLICATES = ["b $x^$", "a"], ["rich", "poor", "trial"], [2030, 2031, 2032], 40
RUNS = ("procedure", "operating_model", "replicate")


@pytest.fixture(scope="module")
def result():
    """'rich' is always green, 'poor' always red, and the robustness model always yellow."""
    shape = (len(RULES), len(MODELS), REPLICATES)
    rule, model, replicate, year = np.indices((*shape, len(YEARS)))
    catch = 1000.0 * rule + 100 * model + replicate + year / 10
    return xr.Dataset(
        {
            "PGK": (RUNS, 100.0 * (model[..., 0] == 0), {"over_replicates": "mean"}),
            "catch_mean": (RUNS, catch[..., 0], {"over_replicates": "median"}),
            "risk3": (
                (*RUNS, "risk3_year"),
                100.0 * (replicate < 4 * year),
                {"over_replicates": "worst year"},
            ),
            "relative_biomass": ((*RUNS, "year"), np.where(model == 0, 1.5, 0.5)),
            "relative_F": ((*RUNS, "year"), np.where(model == 1, 1.5, 0.5)),
            "green": ((*RUNS, "year"), 1.0 * (model == 0)),
            "catch": ((*RUNS, "year"), catch),
        },
        {
            "procedure": RULES,
            "operating_model": MODELS,
            "replicate": range(REPLICATES),
            "year": YEARS,
            "weight": ("operating_model", [0.75, 0.25, 0.0]),
            "factor_weight": ("operating_model", ["high", "low", ""]),
            "factor_M": ("operating_model", ["0.2", "0.3", ""]),
        },
    )


def bands(figure):
    """The height of each band in the first panel, by year."""
    steps = {patch.get_label().split(":")[0]: patch.get_data() for patch in figure.axes[0].patches}
    return {name: (step.values - step.baseline).tolist() for name, step in steps.items()}


def test_kobe_by_year_pools_by_weight_and_leaves_out_robustness_models(result):
    expected = {"Green": [75] * 3, "Yellow": [0] * 3, "Orange": [0] * 3, "Red": [25] * 3}
    assert bands(figure := report.plot_kobe_by_year(result)) == expected and png(figure)
    assert bands(report.plot_kobe_by_year(result.sel(operating_model="trial")))["Yellow"] == [100] * 3


def test_kobe_by_year_makes_do_with_less_and_never_counts_nan_as_green(result):
    assert bands(report.plot_kobe_by_year(result[["green"]])) == {"Green": [75] * 3, "Not green": [25] * 3}
    broken = result.assign(relative_F=result["relative_F"].where(result["year"] < 2032))
    found = bands(report.plot_kobe_by_year(broken))
    assert found["Green"] == [75, 75, 0] and found["Unknown"] == [0, 0, 100]


def test_a_quilt_has_the_pooled_values_and_says_what_is_unknown(result):
    figure = report.plot_quilt(result.where(result["procedure"] != "a"), ["PGK", "risk3"])
    assert [text.get_text() for text in figure.axes[0].texts] == ["75", "20", "unknown", "unknown"]
    assert figure.axes[0].get_xticklabels()[0].get_text().endswith("(%)") and png(figure)


def test_worms_are_whole_runs_shared_out_by_weight(result):
    figure = report.plot_worms(result, {"catch": "Catch"}, worms=4)
    for first, ax in zip((0, 1000), figure.axes, strict=True):
        worms = [line.get_ydata() for line in ax.lines[1:]]
        assert_allclose(worms, first + np.add.outer([0, 1, 2, 103], [0, 0.1, 0.2]))


def test_violins_mark_the_weighted_median(result):
    figure = report.plot_violins(result)
    as_weighted = np.r_[np.repeat(np.arange(40), 3), 100 + np.arange(40)]
    assert_allclose(figure.axes[0].lines[0].get_xdata(), np.median(as_weighted) + np.r_[0, 1000], atol=0.5)
    assert png(report.plot_violins(result.sel(operating_model="rich"), ["PGK"]))  # Every value is the same.


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda result: report.plot_kobe_by_year(result[["catch"]]), "relative_biomass and relative_F"),
        (lambda result: report.plot_worms(result[["PGK"]]), "trajectories=True"),
        (lambda result: report.plot_worms(result.sel(procedure="a")), "give a list"),
        (lambda result: report.plot_worms(result.isel(procedure=[0] * 30)), "too many"),
        (lambda result: report.plot_violins(result, ["risk3"]), "no violin"),
        (lambda result: report.plot_quilt(result, ["PKG"]), "no indicator 'PKG'"),
        (lambda result: report.plot_trade_offs(result, ["PGK", "risk3"]), "list of pairs"),
        (lambda result: mse.slick_tables(mse.summarise(result)), "result from lj.evaluate"),
    ],
)
def test_what_cannot_be_shown_is_refused_with_a_reason(result, call, reason):
    with pytest.raises(lj.InputError, match=reason):
        call(result)


@pytest.mark.parametrize("spread", [1.0, 1e-9], ids=["scattered", "nearly identical"])
def test_the_names_of_twenty_rules_keep_clear_of_each_other_and_of_the_points(spread):
    points = 1 + spread * np.random.default_rng(1).normal(size=(20, 2))
    points[:2] = [[0, 0], [3, 3]]
    table = pd.DataFrame(points, [f"INDEX-TARGET-{place}" for place in range(20)], ["x", "y"])
    figure = report.plot_trade_offs(table, [("x", "y"), ("y", "x")])
    FigureCanvasAgg(figure).draw()
    ax = figure.axes[0]
    assert [text.get_text() for text in ax.texts if text.get_visible()] == list(table.index)
    boxes = [text.get_window_extent() for text in ax.texts]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert not any(box.count_contains(ax.transData.transform(points)) for box in boxes)
    assert all(ax.bbox.count_contains(box.corners()) == 4 for box in boxes)


def test_slick_tables_fold_into_r_arrays(result):
    tables = mse.slick_tables(result)
    assert list(tables) == ["design", "boxplot", "quilt", "tradeoff", "timeseries", "kobe"]
    assert tables["design"].loc["poor"].to_dict() == {"factor_weight": "low", "M": "0.3", "weight": 0.25}
    replicate, model, rule, year = np.indices((REPLICATES, 3, 2, 3))
    catch = 1000 * rule + 100 * model + replicate + year / 10
    assert tables["timeseries"].index.names == ["replicate", "operating_model", "procedure", "year"]
    assert_allclose(tables["timeseries"]["catch"], catch.ravel("F"))
    assert_allclose(tables["boxplot"]["catch_mean"], catch[..., 0].ravel("F"))
    assert_allclose(tables["quilt"]["catch_mean"], np.median(catch[..., 0], 0).ravel("F"))
    assert_allclose(tables["quilt"]["risk3"], 20)
    assert list(tables["boxplot"]) == ["PGK", "catch_mean"]
    assert list(tables["kobe"]) == ["relative_biomass", "relative_F"]


def test_slick_tables_of_one_model_and_of_bounded_size(result):
    tables = mse.slick_tables(result.sel(operating_model="poor", drop=True), max_numbers=100)
    assert tables["design"].to_dict("index") == {"base": {"weight": 1}}
    assert tables["timeseries"].size == 96 and tables["boxplot"].size == 100
    assert_allclose(tables["quilt"]["catch_mean"], [119.5, 1119.5])
    assert mse.slick_tables(result.sel(operating_model="poor"))["design"]["M"].to_dict() == {"poor": "0.3"}
