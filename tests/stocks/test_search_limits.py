"""The edge of a search is never given as an answer."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from stocks.made_up import F_STATE, MATURE, WEIGHT, long_lived_sam_stock, unfished_spawners_per_recruit

import lobster_jax as lj
from lobster_jax.assessments import asap, sam
from lobster_jax.assessments.kinds import assess
from lobster_jax.assessments.sam.projection.options import reference_table
from lobster_jax.assessments.sam.projection.reference import simulate
from lobster_jax.cases.case import open_case

pytestmark = pytest.mark.slow
M = 0.025  # Of the long-lived stock.


@pytest.fixture(scope="module")
def long_lived():
    data = long_lived_sam_stock()
    fit = lj.fit(sam.model(data), data)
    return fit, data, simulate(fit, data, b_lim=10)  # So low a Blim leaves Fmsy as the target.


def recent_selectivity(fit):
    F = np.exp(fit.estimates["logF"])[-6:-1, F_STATE]
    return (F / F[:, 2:4].mean(1, keepdims=True)).mean(0)


def test_a_blim_above_the_unfished_stock_gives_no_positive_target(long_lived):
    fit, data, _ = long_lived
    a, b = np.exp(fit.estimates["rec_pars"])
    with pytest.warns(UserWarning, match="No F keeps the risk"):
        points = sam.reference_points(fit, data, b_lim=1.2 * (a * unfished_spawners_per_recruit(M) - 1) / b)
    assert points.f_target == 0


def test_a_long_lived_stocks_fmsy_is_that_of_a_plain_loop_of_900_years(long_lived):
    (fit, _, simulated), random = long_lived, np.random.default_rng(0)
    x, fbars, error, catches = fit.estimates, np.geomspace(0.015, 0.04, 33), np.zeros((100, 1)), []
    (a, b), sd, pattern = np.exp(x["rec_pars"]), np.exp(x["logSdLogN"][1]), recent_selectivity(fit)
    ratios = x["recruits"][1:] * (1 + b * x["SSB"][:-1]) / (a * x["SSB"][:-1])
    numbers = np.tile(np.exp(x["logN"][-1]), (100, 33, 1))
    for _ in range(900):
        error = 0.423 * error + np.sqrt(1 - 0.423**2) * 0.212 * random.normal(size=(100, 1))
        F, ssb = (fbars * np.exp(error))[..., None] * pattern, numbers @ (WEIGHT * MATURE)
        left = numbers * np.exp(-F - M)
        catches.append((numbers - left) * F / (F + M) @ WEIGHT)
        older = np.dstack([left[..., :3], left[..., 3:].sum(-1)]) * random.lognormal(0, sd, (100, 1, 4))
        numbers = np.dstack([a * ssb / (1 + b * ssb) * random.choice(ratios, (100, 1)), older])
    assert_allclose(simulated.points.f_target, fbars[np.median(catches[400:], (0, 1)).argmax()], rtol=0.08)


def test_a_long_lived_stocks_per_recruit_points_do_not_depend_on_a_grid(long_lived):
    age = np.minimum(np.arange(2000), 4)
    pattern, table = recent_selectivity(long_lived[0])[age], reference_table(*long_lived, stated=[])["Value"]

    def per_recruit(fbar):
        Z = fbar * pattern + M
        alive = np.exp(Z - np.cumsum(Z))
        return alive * (Z - M) / Z * (1 - np.exp(-Z)) @ WEIGHT[age], alive @ (WEIGHT * MATURE)[age]

    def slope(fbar):
        return (per_recruit(fbar + 1e-7)[0] - per_recruit(fbar)[0]) / 1e-7

    assert_allclose(table["F0.1"], brentq(lambda F: slope(F) / slope(0) - 0.1, 0, 1), rtol=0.002)
    assert_allclose(per_recruit(table["F40%"])[1] / per_recruit(0)[1], 0.4, rtol=0.002)


@pytest.mark.ci
def test_a_higher_blim_invents_no_recruits(sam_stock):
    fit, data, *_ = sam_stock
    unfished = unfished_spawners_per_recruit(0.2) * fit.estimates["recruits"].mean()
    with pytest.warns(UserWarning) as caught:
        points = sam.reference_points(fit, data, b_lim=1.2 * unfished)
    assert "hockey stick" in str(caught[0].message) and points.f_target == 0


@pytest.mark.ci
def test_a_projected_catch_that_meets_the_cap_on_f_is_a_warning(asap_stock, sam_stock):
    with pytest.warns(UserWarning, match="100% of the draws cannot give"):
        table = asap.project(*asap_stock[:2], [{"catchval": 1e9}])
    assert_allclose(table["Fbar"], 3)
    most = sam.forecast(*sam_stock[:2], [{"fval": 10}])["catch"].item()
    with pytest.warns(UserWarning, match="of the draws cannot give"):
        sam.forecast(*sam_stock[:2], [{"catchval.exact": most}])


@pytest.mark.ci
@pytest.mark.parametrize(
    ("kind", "case", "rate"),
    [("catch_at_length", "redfish", "Umsy"), ("spatial", "south-coast", "peak_Umsy")],
)
def test_an_msy_at_the_cap_and_a_size_on_a_bound_are_reported(kind, case, rate, request):
    fit, checks = request.getfixturevalue(f"{kind}_stock").fit, assess(open_case(case)).checks
    capped = replace(fit, estimates=fit.estimates | {rate: np.asarray(0.8999)})
    assert "still rising" in " ".join(checks.caveats(capped))
    assert "still rising" not in " ".join(checks.caveats(fit)) and not checks.hazards(fit)
    assert "K is on a bound" in checks.hazards(replace(fit, std_errors=fit.std_errors | {"K": 0.0}))[0]


RUNAWAY = """format_version = 1
model.kind = "asap"
model.biology = { ages = 5, M = 0.25, maturity = [0, 0.3, 0.8, 1, 1], weight = [0.2, 0.6, 1.2, 1.9, 3] }
[data]
file = "data.csv"
cv = { survey = 0.3 }
fleets.trawl = { catch = "catch", selectivity = { form = "logistic", start = [2.5, 0.5] } }
indices.survey.selectivity = { form = "by-age", start = [1, 1, 1, 0, 0] }
"""


def test_a_stock_that_runs_off_to_a_bound_is_not_usable(tmp_path, cli):
    catch = [282, 583, 794, 895, 982, 1032, 1104, 1124, 1191, 1145, 822, 648, 515, 570, 627, 653]
    index = [11.5, 10.5, 9.7, 12.7, 18.0, 11.4, 16.7, 18.3, 13.5, 11.1, 11.2, 12.0, 8.6, 12.0, 13.0, 11.5]
    rows = [",".join(map(str, row)) for row in zip(range(2000, 2016), catch, index, strict=True)]
    (tmp_path / "data.csv").write_text("\n".join(["year,catch,survey", *rows, ""]))
    (tmp_path / "case.toml").write_text(RUNAWAY)
    code, printed = cli("fit", tmp_path, "--out", tmp_path / "out")
    assert code == 3 and "cannot determine the stock's size" in " ".join(printed.split())
