"""Whole jobs as a user runs them, beside an earlier release that is taken from this repository's history.

The two versions take turns, so that a busy machine slows both. Each runs from compiled bytecode, as an
installed package does. The ASAP and SAM files are third-party data, read from LOBSTER_JAX_VALIDATION.
Name some of the `JOBS` to run those alone. BENCH_REPEATS sets the number of turns, by default 3.
"""

import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from harness import finish, ratio, timed, validation
from numpy.testing import assert_allclose

RELEASE = "691f6aa"
ROOT = Path(__file__).parents[1]
REPEATS = int(os.environ.get("BENCH_REPEATS", 3))
ASAP_FILES = {"haddock": "asap3/asap3.dat", "bluefish": "asap3_more/bluefish/*.dat"}
NO_SLOWER = 0.8  # The floor where we claim no gain, with room for a shared machine's noise.


def asap_file(stock):
    (path,) = validation().glob(ASAP_FILES[stock])
    return path


def opened(stock):
    import lobster_jax as lj
    from lobster_jax.assessments import asap, sam

    if stock in ASAP_FILES:
        data = asap.read(asap_file(stock))
        return asap.model(data), data
    if stock.endswith("cod"):
        data = sam.read(validation() / "sam" / stock)
        return sam.model(data), data
    case = lj.Case(stock)
    return case.model, case.data


def fits(stock, count):
    """In a new process: so many fits, each from the model's own starts."""
    import lobster_jax as lj

    model, data = opened(stock)
    fit = lj.fit(model, data)
    assert fit.converged
    found = {
        "finished": time.time(),
        "answer": [fit.objective, *fit.summary(list(model.parameters))["std_error"]],
    }
    return found | {"later": timed(lambda: lj.fit(model, data), int(count) - 1).tolist()}


def posterior(name, *seeds):
    """In a new process: a first call of `sample`, and then one for each seed."""
    from posteriors import sampled

    sampled(name, seed=0)
    return {"finished": time.time(), "rates": [sampled(name, int(seed)).rate for seed in seeds]}


class Versions:
    """This checkout and the release, each in its own folder with its own cache."""

    def __init__(self, scratch):
        self.folders = {"ours": Path(scratch, "ours"), "release": Path(scratch, "release")}
        for part in ("lobster_jax", "models"):
            shutil.copytree(ROOT / part, self.folders["ours"] / part)
        archive = Path(scratch, "release.zip")
        subprocess.check_call(["git", "archive", "-o", archive, RELEASE, "lobster_jax", "models"], cwd=ROOT)
        shutil.unpack_archive(archive, self.folders["release"])
        compileall.compile_dir(scratch, quiet=1)

    def turns(self, arguments, empty_cache):
        """For each turn: the version, when it began, and what Python printed when given these arguments."""
        for _ in range(REPEATS):
            for version, folder in self.folders.items():
                for old in ("results", "cache") if empty_cache else ("results",):
                    shutil.rmtree(folder / old, ignore_errors=True)
                settings = {"PYTHONPATH": str(folder), "LOBSTER_JAX_CACHE": str(folder / "cache")}
                command, began = [sys.executable, *map(str, arguments)], time.time()
                done = subprocess.run(command, env=os.environ | settings, cwd=folder, capture_output=True)
                assert done.returncode == 0, done.stdout.decode() + done.stderr.decode()
                yield version, began, done.stdout

    def call(self, *arguments, empty_cache=True):
        """By measure, what each version found. 'first' is from starting Python to the first result."""
        found = defaultdict(lambda: defaultdict(list))
        for version, began, printed in self.turns(
            [Path(__file__).resolve(), "--child", *arguments], empty_cache
        ):
            measures = json.loads(printed)
            for measure, value in (measures | {"first": measures["finished"] - began}).items():
                found[measure][version].append(value)
        if "answer" in found:
            assert_allclose(*found["answer"].values(), rtol=1e-4, atol=1e-8)
        return {measure: [np.array(values) for values in both.values()] for measure, both in found.items()}

    def command(self, *arguments, empty_cache=True):
        """The seconds that each version's command takes."""
        seconds = defaultdict(list)
        for version, began, _ in self.turns(
            ["-m", "lobster_jax", *arguments, "--out", "results"], empty_cache
        ):
            seconds[version].append(time.time() - began)
        return seconds.values()


def asap_fits(versions):
    for stock in ASAP_FILES:
        found = versions.call("fits", stock, 8)
        ratio(f"ASAP {stock}, new process and empty cache", *found["first"], floor=NO_SLOWER)
        ratio(f"ASAP {stock}, the eighth fit", *(later[:, -1] for later in found["later"]), floor=NO_SLOWER)
        ratio(f"ASAP {stock}, the seventh fit", *(later[:, -2] for later in found["later"]), floor=NO_SLOWER)


def sam_fits(versions):
    for stock in ("north-sea-cod", "northeast-arctic-cod"):
        found = versions.call("fits", stock, 2)
        ratio(f"SAM {stock}, new process and empty cache", *found["first"], floor=NO_SLOWER)
        ratio(f"SAM {stock}, a second fit", *map(np.ravel, found["later"]), floor=NO_SLOWER)


def south_coast(versions):
    for cache in ("empty", "warm"):
        found = versions.call("fits", "south-coast", 1, empty_cache=cache == "empty")
        ratio(f"South Coast, new process and {cache} cache", *found["first"], floor=NO_SLOWER)


def fit_command(versions):
    for cache in ("empty", "warm"):
        seconds = versions.command("fit", asap_file("bluefish"), empty_cache=cache == "empty")
        ratio(f"lobster-jax fit on bluefish, {cache} cache", *seconds, floor=NO_SLOWER)


def diagnose(versions):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copyfile(asap_file("haddock"), Path(folder, "haddock.dat"))
        Path(folder, "case.toml").write_text(
            'format_version = 1\nmodel.kind = "asap"\ndata.asap = "haddock.dat"\n'
            "diagnose = { peels = 7, starts = 50, profiles = [], replicates = 0, influence = false }\n"
        )
        # There is no ratio, because the release stops with an error in the jitter.
        began = time.time()
        subprocess.run(
            [sys.executable, "-m", "lobster_jax", "diagnose", folder, "--out", Path(folder, "out")],
            env=os.environ | {"LOBSTER_JAX_CACHE": "off"},
            check=True,
            capture_output=True,
        )
        print(f"diagnose on haddock, 7 peels and 50 starts: {time.time() - began:.0f} s")


def sampling(versions):
    for name, floor in (("schaefer", 5), ("catage", 2)):
        found = versions.call("posterior", name, 1, 2, 3)
        ratio(f"{name}, the first sample in a new process", *found["first"], floor=NO_SLOWER)
        ratio(
            f"{name}, CPU time for 1000 ESS",
            *(1000 / np.ravel(rates) for rates in found["rates"]),
            floor=floor,
        )


def make_run(versions):
    ratio("run cra9, empty cache", *versions.command("run", "cra9"), floor=NO_SLOWER)


JOBS = (asap_fits, sam_fits, south_coast, fit_command, diagnose, sampling, make_run)

if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            both = Versions(scratch)
            for job in [globals()[name] for name in sys.argv[1:]] or JOBS:
                job(both)
        finish()
