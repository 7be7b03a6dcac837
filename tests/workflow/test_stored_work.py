"""SAM and ASAP cases, with the results that a release saved for them. The files are never made again."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj

FIXTURES = Path(__file__).parents[1] / "fixtures/format-1"


@pytest.mark.parametrize("kind", ["sam", "asap"])
def test_results_stored_in_format_1_open_whole(kind):
    results = FIXTURES / kind / "results"
    stored = {path.stem: lj.load(path) for path in results.glob("*.nc")}
    tables = {path.stem: pd.read_csv(path, index_col=0) for path in results.glob("*.csv")}
    assert set(stored) == {"fit", "diagnostics", "status", "kobe-matrix", "mse", "fans"}
    pd.testing.assert_frame_equal(stored["fit"].summary(), tables["estimates"])
    assert_allclose(lj.mse.summarise(stored["mse"])["meanCatch"], tables["mse"]["meanCatch"])
    verdicts = [check.verdict for check in stored["diagnostics"].values()]
    assert verdicts == list(tables["diagnostics"]["verdict"])


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("kind", ["sam", "asap"])
def test_a_case_stored_in_format_1_gives_its_stored_fit(kind, cli, tmp_path):
    shutil.copytree(FIXTURES / kind, tmp_path / kind)
    assert cli("fit", tmp_path / kind / "case", "--out", tmp_path / kind / "results")[0] == 0
    then, now = (lj.load(folder / kind / "results/fit.nc").summary() for folder in (FIXTURES, tmp_path))
    columns = ["estimate", "std_error"]
    pd.testing.assert_frame_equal(now.loc[then.index, columns], then[columns], rtol=1e-4, atol=1e-6)
