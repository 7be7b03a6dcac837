"""From a simulated 35-year table to advice: `init` and `run`, from an empty cache and then a warm one."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import check, finish, timed


def simulated_table():
    random, biomass, rows = np.random.default_rng(1), 1000.0, []
    for year in range(35):
        catch = biomass * np.interp(year, [0, 18, 34], [0.03, 0.25, 0.1])
        rows.append((1990 + year, catch, biomass / 1000 * random.lognormal(0, 0.15)))
        biomass = (biomass + 0.35 * biomass * (1 - biomass / 1000) - catch) * random.lognormal(0, 0.07)
    return pd.DataFrame(rows, columns=["year", "catch", "cpue"]).round(3)


def init_and_run(folder, case):
    command = [sys.executable, "-c", "from lobster_jax.cli import main; main()"]
    environment = os.environ | {"LOBSTER_JAX_CACHE": str(Path(folder, "cache"))}
    for arguments in (["init", "schaefer", case, "--data", "stock.csv"], ["run", case]):
        subprocess.run([*command, *arguments], cwd=folder, env=environment, check=True, capture_output=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        simulated_table().to_csv(Path(scratch, "stock.csv"), index=False)
        (cold,) = timed(lambda: init_and_run(scratch, "cold"), 1)
        (warm,) = timed(lambda: init_and_run(scratch, "warm"), 1)
    check("init and run, empty cache", f"{cold:.0f} s, or {cold / warm:.1f} times a warm one's", cold < 60)
    finish()
