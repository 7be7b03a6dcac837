"""What differs on Windows and macOS, as far as it can be simulated on any system."""

import errno
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import lobster_jax as lj
from lobster_jax.engine.sparse.cholesky import factorise
from lobster_jax.engine.sparse.supernodes import plan_supernodes

STOCK = lj.read_table(Path(lj.__file__).parent / "assessments/production/simulated_stock.csv")
AS_ON_WINDOWS = """
import asyncio  # On this system it reads the calls that are removed below.
import os, runpy, sys, warnings
import dask.system, jax, matplotlib.pyplot  # These choose their own calls by the real system.
for name in ("getuid", "sched_getaffinity", "sysconf", "fork"):
    vars(os).pop(name, None)
sys.modules["pymetis"] = None
warnings.filterwarnings("error", category=EncodingWarning, module="lobster_jax")
runpy.run_module("lobster_jax", run_name="__main__")
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_an_old_code_page_an_awkward_path_and_no_posix_calls():
    folder, name = Path("Þórð's stocks (2026)"), "cpue Ægir 漁"
    folder.mkdir()
    STOCK.rename(columns={"cpue": name}).to_csv(folder / "stock.csv", index=False, lineterminator="\r\n")
    arguments = ["fit", str(folder / "stock.csv"), "--index", name, "--out", str(folder / "out")]
    done = subprocess.run(
        [sys.executable, "-X", "warn_default_encoding", "-c", AS_ON_WINDOWS, *arguments],
        env=os.environ | {"PYTHONIOENCODING": "cp437"},
        capture_output=True,
    )
    assert done.returncode == 0 and b"Verdict: converged" in done.stdout, done.stderr.decode("cp437")
    estimates = folder / "out/estimates.csv"
    assert estimates.read_bytes().startswith(b"\xef\xbb\xbf")  # So that Excel reads it as UTF-8.
    assert "sigma[cpue_ægir_漁]" in pd.read_csv(estimates, index_col="name").index
    assert "cpue_ægir_漁" in (folder / "out/report.html").read_text("utf-8")


def test_a_results_file_held_open_in_excel_is_named_before_any_work(cli, monkeypatch):
    STOCK.to_csv("t.csv", index=False)
    Path("t-results").mkdir()
    Path("t-results/.DS_Store").touch()
    assert cli("fit", "t.csv")[0] == 0
    before, opened = {path: path.read_bytes() for path in Path("t-results").iterdir()}, Path.open

    def locked(path, mode="r", *arguments, **options):
        if path.name == "estimates.csv" and mode != "rb":
            raise PermissionError(errno.EACCES, "The process cannot access the file")
        return opened(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", locked)
    code, printed = cli("fit", "t.csv", "--model", "fox")
    assert code == 2 and "estimates.csv" in printed and "Excel" in printed and "Fitting" not in printed
    assert before == {path: path.read_bytes() for path in Path("t-results").iterdir()}


@pytest.mark.parametrize("path", [r"C:\Users\me\stock.csv", r"data\stock.csv", r"data\table.csv"])
def test_a_path_with_backslashes_gets_its_remedy(cli, path):
    lines = [
        "format_version = 1",
        'model.kind = "production"',
        'data.indices = ["cpue"]',
        f'data.file = "{path}"',
    ]
    Path("case.toml").write_text("\r\n".join(lines), "utf-8-sig")
    code, printed = cli("check", ".")
    assert code == 2 and "forward slashes" in printed


def test_without_metis_a_mesh_is_ordered_and_factored(monkeypatch):
    line = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    matrix = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
    with_metis = plan_supernodes(matrix.astype(bool))
    monkeypatch.setitem(sys.modules, "pymetis", None)
    supernodes = plan_supernodes(matrix.astype(bool))
    solved = factorise(supernodes, matrix.data, np.zeros(900)).solve(np.ones(900))
    np.testing.assert_allclose(matrix @ solved, 1)
    assert supernodes.length < 1.5 * with_metis.length


@pytest.mark.slow
def test_spawned_processes_give_the_same_numbers():
    case = lj.Case("cra9")
    truth, rule = case.operating_model(case.fit()), lj.mse.ConstantTAC(40)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert lj.evaluate(truth, rule, replicates=50, executor=pool).identical(
            lj.evaluate(truth, rule, replicates=50)
        )
