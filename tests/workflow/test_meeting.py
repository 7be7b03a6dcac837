"""The report of a case with a grid, as a commission reads it: in a real browser, from a file."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax.cases.case import open_case
from lobster_jax.figures.document import Page, Section, render
from lobster_jax.figures.explorer import Explorer, Model, Rule, Statistic
from lobster_jax.workflow.commands import execute
from lobster_jax.workflow.reporting.console import summary

pytestmark = [pytest.mark.slow, pytest.mark.ci]

STOCK = Path(lj.__file__).parent / "assessments/production/simulated_stock.csv"
MARKUP = "</script><img src=x onerror=document.title=1><!--"
CASE = f"""format_version = 1
unit = "t"
model.kind = "production"
data = {{ file = "stock.csv", indices = ["cpue"] }}
[mse]
replicates = 100
operating_model = {{ years = 12, process_sd = 0.1, draws = 200 }}
management = {{ interval = 3, data_lag = 1 }}
periods = {{ short = [FIRST, SIXTH] }}
screen = [{{ indicator = "risk3", at_most = 21 }}]
trials.noisy.operating_model.process_sd = 0.4
rules = [
  {{ name = "{MARKUP}", family = "constant", tac = 1 }},
  {{ name = "flat", family = "constant", tac = TACS }},
]
[mse.grid.noise]
calm = {{ weight = 3 }}
rough = {{ operating_model.process_sd = 0.15 }}
[mse.grid.regime]
usual = {{}}
poor = {{ operating_model.regime_shift.multiplier = 0.3 }}
"""
ROWS = """return [...document.querySelectorAll("#explorer-table tbody tr")]
    .filter(row => row.checkVisibility()).map(row => [...row.cells].map(cell => cell.textContent))"""
CUT_OFF = """return [...document.querySelectorAll(".scroll")]
    .filter(box => box.scrollWidth > box.clientWidth + 1 || box.scrollHeight > box.clientHeight + 1)
    .map(box => box.parentNode.textContent.slice(0, 80))"""


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meeting")
    shutil.copy(STOCK, folder / "stock.csv")
    stock = pd.read_csv(STOCK, comment="#")
    last, tacs = stock["year"].max(), stock["catch"].mean() * np.array([0.3, 0.45, 0.6, 0.8, 2])
    text = CASE.replace("FIRST", str(last + 2)).replace("SIXTH", str(last + 7))
    (folder / "case.toml").write_text(text.replace("TACS", str(tacs.round().tolist())))
    return execute("mse", open_case(str(folder)), folder / "out")


@pytest.fixture(scope="module")
def browser():
    """Chromium, which can look up no host. Its driver listens only on this machine's loopback address."""
    webdriver = pytest.importorskip("selenium.webdriver")
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in ("headless", "no-sandbox", "disable-dev-shm-usage", "disable-gpu", "remote-debugging-pipe"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    options.add_argument("--window-size=1280,800")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


@pytest.fixture
def page(browser, found):
    browser.get((found.run.folder.path / "report.html").as_uri())
    yield browser
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


def control(page, name):
    return page.find_element("id", f"explorer-{name}")


def options(page, name):
    return control(page, name).find_elements("tag name", "option")


def choose(page, name, text):
    next(option for option in options(page, name) if text in option.text).click()


def heading(page, text):
    return next(x for x in control(page, "table").find_elements("tag name", "button") if text in x.text)


def names(page):
    return [row[0] for row in page.execute_script(ROWS)]


def column(page, text):
    """The cells under the heading that has this text."""
    place = control(page, "table").find_elements("tag name", "button").index(heading(page, text))
    return [row[place] for row in page.execute_script(ROWS)]


def assert_shows(page, text, values, errors=None):
    cells = [cell.split(" ± ") for cell in column(page, text)]
    assert_allclose([float(cell[0]) for cell in cells], values, rtol=0.005, atol=0.001)
    if errors is not None:
        assert_allclose([float(cell[1]) for cell in cells], errors, rtol=0.05, atol=1e-6)


def test_the_terminal_shows_one_screen(found):
    printed = summary(found)
    assert len(printed.splitlines()) <= 24 and printed.splitlines()[-1].startswith("Next: read the report")
    assert "met all the limits" in printed and "too close to call" in printed


def test_the_report_says_how_the_rules_were_tested(found):
    report = (found.run.folder.path / "report.html").read_text("utf-8")
    assert "The TAC is set every 3 years." in report and "noise (calm 75%, rough 25%)" in report
    assert "chance below Blim, risk 3 (%)" in report and "Monte Carlo standard error" in report
    assert (
        "it is regime, and the risk is highest at" in report and "would still meet all the limits" in report
    )
    assert "or only just failed" in report and "Failed, too close to call" in report
    assert "<img src=x" not in report and "Medians over the rules" not in report


def test_the_slick_folder_agrees_with_the_results(found):
    folder, axes = found.run.folder.path, ["operating_model", "procedure"]
    tables = {path.stem: pd.read_csv(path) for path in (folder / "slick").iterdir()}
    assert set(tables) == {"design", "boxplot", "quilt", "tradeoff", "timeseries", "kobe"}
    assert_allclose(tables["design"]["weight"], [3 / 8, 3 / 8, 1 / 8, 1 / 8])
    green = pd.read_csv(folder / "mse-by-operating-model.csv", index_col=axes)["PGK"].sort_index()
    kobe = tables["kobe"].eval("PGK = 100 * ((relative_biomass >= 1) & (relative_F <= 1))")
    for table in (tables["quilt"], tables["boxplot"], kobe):
        assert_allclose(table.groupby(axes)["PGK"].mean(), green, rtol=1e-5)


def test_a_reader_sorts_and_filters_and_a_name_stays_text(page, found):
    table = found.advice.table
    assert names(page) == list(table.index) and names(page)[0] == MARKUP
    assert page.title == found.title and not page.find_elements("css selector", "img[onerror]")
    heading(page, "Mean yearly catch").click()
    assert names(page) == list(table["catch_mean"].sort_values().index)
    heading(page, "Mean yearly catch").click()
    assert names(page) == list(table["catch_mean"].sort_values().index[::-1])
    control(page, "passed").click()
    assert set(names(page)) == set(table.index[table["passed"]]) != set(table.index)
    control(page, "text").send_keys("FLAT")
    assert set(names(page)) == set(table.index[table["passed"]]) - {MARKUP}
    first = names(page)[0]
    control(page, "table").find_element("tag name", "input").click()
    control(page, "ticked").click()
    assert names(page) == [first]


def test_a_reader_chooses_operating_models_and_periods(page, found):
    result, table = found.advice.result, found.advice.table
    assert_shows(page, "PGK", table["PGK"], table["PGK_se"])
    choose(page, "period", "short")
    assert_shows(page, "PGK", table["PGK_short"])
    choose(page, "model", "noise rough, regime poor")
    assert_shows(page, "PGK", result["PGK_short"][:, 3].mean("replicate"))
    choose(page, "model", "noisy")
    assert names(page) == list(table.index[table["passed"]])
    assert_shows(page, "PGK", found.advice.trials["noisy"]["PGK_short"])

    choose(page, "model", "that I tick")
    assert_shows(page, "Mean yearly catch", table["catch_mean_short"])
    boxes = control(page, "cells").find_elements("tag name", "input")
    boxes[0].click()
    boxes[2].click()
    green, low = (result[name].values[:, [1, 3]] for name in ("PGK_short", "risk3_short"))
    weights = np.array([0.75, 0.25])
    assert_shows(page, "PGK", green.mean(2) @ weights, np.sqrt(green.var(2, ddof=1) @ weights**2 / 100))
    assert_shows(page, "risk 3", (weights @ low.mean(2)).max(1))
    assert set(column(page, "Mean yearly catch")) == {"n/a"}
    boxes[1].click()
    boxes[3].click()
    assert names(page) == [] and "Tick at least one" in control(page, "caption").text


@pytest.mark.parametrize("width", [1280, 390], ids=["laptop", "phone"])
def test_no_table_is_cut_off(page, width):
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    try:
        for option in options(page, "period"):
            option.click()
            assert page.execute_script(CUT_OFF) == [], option.text
    finally:
        page.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


@pytest.mark.parametrize(
    ("command", "on", "off"),
    [
        ("Emulation.setScriptExecutionDisabled", {"value": True}, {"value": False}),
        ("Emulation.setEmulatedMedia", {"media": "print"}, {"media": ""}),
    ],
    ids=["without JavaScript", "on paper"],
)
def test_every_period_can_be_read_with_no_controls(page, command, on, off):
    page.execute_cdp_cmd(command, on)
    try:
        page.refresh()
        text = page.find_element("id", "explorer").text
        assert all(words in text for words in ("All years", "Period 'short'", MARKUP, "±"))
        assert not control(page, "model").is_displayed()
    finally:
        page.execute_cdp_cmd(command, off)


def test_many_rules_unknown_values_and_markup_in_every_label(browser, tmp_path):
    rules = [Rule(f"rule-{n}", n < 30, False, MARKUP, MARKUP, f'"{MARKUP}') for n in range(204)]
    table = pd.DataFrame({"x": [np.nan, *range(1, 204)]}, [rule.name for rule in rules])
    models = [Model(MARKUP, table), Model(MARKUP, table, 0.5), Model("other", table, 0.5)]
    explorer = Explorer(rules, [Statistic("x", MARKUP, True)], {MARKUP: ["x"]}, models, [(MARKUP, table)])
    text = render(Page("Title", True, "", [], [], [], [Section("Rules", [("", explorer)])], "", ""))
    (tmp_path / "page.html").write_text(text, "utf-8")
    browser.get((tmp_path / "page.html").as_uri())
    assert len(names(browser)) == 25 and options(browser, "model")[0].text == MARKUP
    control(browser, "more").click()
    assert len(names(browser)) == 30
    control(browser, "passed").click()
    for first in ("1", "203"):
        heading(browser, MARKUP).click()
        cells = column(browser, MARKUP)
        assert (cells[0], cells[-1], len(cells)) == (first, "unknown", 204)
    assert browser.title == "Title" and not browser.find_elements("tag name", "img")
