"""The manual's commands that need a user's files, or take some minutes, run as they are written.

Each page gets a folder with files of the names that it uses.
"""

import gzip
import re
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
MODELS = ROOT / "models"
RUNNER = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/examples.py")))
PAGES = [
    page
    for page in (*RUNNER.PAGES, *sorted(MODELS.glob("*/README.md")))
    if any(comment in page.read_text("utf-8") for comment in RUNNER.NOT_RUN)
]


def table(path):
    return pd.read_csv(path, comment="#", index_col="year")


def three_tables(folder, catch, index, errors, error_heading):
    stock = table(RUNNER.STOCK)
    stock["catch"].rename("total").to_csv(folder / catch)
    stock["cpue"].rename("jpn").to_csv(folder / index)
    pd.Series(0.1, stock.index, name=error_heading).to_csv(folder / errors)


def ices_folder(folder):
    shutil.copytree(MODELS / "ices-stock", folder, ignore=shutil.ignore_patterns("*.toml", "*.py", "*.md"))


def lengths_of_redfish(folder):
    """Its proportions by length, given to the years of my.csv."""
    lengths = table(MODELS / "redfish/commercial_lengths.csv")[-20:]
    lengths.set_axis(table(RUNNER.STOCK).index[-20:]).to_csv(folder / "lengths.csv")


def size_tables(folder):
    source = MODELS / "size-lobster"
    catch, cpue = (table(source / f"{name}.csv")["value"].groupby("year") for name in ("catch", "indices"))
    pd.DataFrame({"catch": catch.sum(), "cpue": cpue.mean()}).to_csv(folder / "yearly.csv")
    sizes = table(source / "compositions.csv").filter(regex=r"^\d+$").groupby("year").sum()
    sizes.to_csv(folder / "sizes.csv")


def write_files(name, folder, validation):
    haddock, plaice = validation / "asap3", validation / "data_limited"
    match name:
        case "asap":
            shutil.copytree(haddock, folder / "my-run", ignore=shutil.ignore_patterns("[!a]*"))
        case "catch-and-index":
            lengths_of_redfish(folder)
        case "data":
            three_tables(folder, "catches.csv", "indices.csv", "errors.csv", "jpn_cv")
        case "from-jabba":
            three_tables(folder, "catch.csv", "cpue.csv", "se.csv", "jpn")
        case "from-sam-and-asap":
            ices_folder(folder / "my-ices-folder")
            shutil.copy(haddock / "asap3.dat", folder / "haddock.dat")
            for stored in ("asap3.par", "asap3.std"):
                shutil.copy(haddock / stored, folder)
        case "from-tmb-and-admb":
            page = (ROOT / "docs/from-tmb-and-admb.md").read_text("utf-8")
            python, toml = (
                re.findall(rf"```{kind}\n(.*?)```", page, re.DOTALL) for kind in ("python", "toml")
            )
            (folder / "my-model").mkdir()
            (folder / "my-model/model.py").write_text(python[0] + next(x for x in python if "def build" in x))
            (folder / "my-model/case.toml").write_text(toml[0])
        case "harvest-rules":
            table(MODELS / "cra9/cra9.csv")["cpue_pot"].to_csv(folder / "cpue.csv")
            for ours, theirs in {"index": "idx", "catch": "catch", "lengths": "length"}.items():
                shutil.copy(plaice / f"ple7e_{theirs}.csv", folder / f"{ours}.csv")
        case "sam":
            ices_folder(folder / "my-project")
        case "scale":
            shutil.copytree(MODELS / "two-fleets", folder / "my-stock")
        case "size-structured":
            size_tables(folder)
            shutil.copytree(validation / "size/smbkc", folder / "tables")
        case "south-coast":
            cpue = table(MODELS / "south-coast/simulated_catch_and_cpue.csv").filter(like="cpue")
            cpue.dropna(how="all").to_csv(folder / "cpue.csv")
        case "stock-synthesis":
            packed = validation / "ss3/big-skate-Report.sso.gz"
            (folder / "Report.sso").write_bytes(gzip.decompress(packed.read_bytes()))
        case "test-harvest-rules":
            shutil.copy(MODELS / "commission/simulated_catch_and_cpue.csv", folder / "new-data.csv")


def name_of(page):
    return page.parent.name if page.name == "README.md" else page.stem


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_command_runs(page, tmp_path, validation, monkeypatch, request):
    write_files(name_of(page), tmp_path, validation)
    if name_of(page) == "scale":
        monkeypatch.setenv("address", request.getfixturevalue("cluster").address)
    RUNNER.run_page(page, tmp_path, skipped=())
    if any(f"lobster-jax {command} " in page.read_text("utf-8") for command in ("run", "mse", "diagnose")):
        assert list(tmp_path.glob("*/report.html"))
