"""What the benchmarks share: timing, the table of ratios, and running TMB."""

import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

PEERS = Path(__file__).parent / "peers"
_failed = []


def timed(work, repeats=5):
    """The seconds that each of several runs takes."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return np.array(seconds)


def ratio(work, ours, theirs, floor):
    """Print how many times faster we are: by medians, then from the least to the most favourable pair.

    The `floor` is a ratio that we hold on a slow, shared machine. Falling under it fails the run.
    """
    ours, theirs = np.atleast_1d(ours), np.atleast_1d(theirs)
    found = np.median(theirs) / np.median(ours)
    spread = f"{theirs.min() / ours.max():.2f} to {theirs.max() / ours.min():.2f}"
    figure = f"{np.median(ours):.3g} s against {np.median(theirs):.3g} s: {found:.2f}x ({spread})"
    check(work, figure if found >= floor else f"{figure}, under the floor of {floor:g}x", found >= floor)


def check(work, figure, met):
    print(f"{'ok  ' if met else 'FAIL'} {work}: {figure}", flush=True)
    if not met:
        _failed.append(work)


def validation():
    if "LOBSTER_JAX_VALIDATION" not in os.environ:
        sys.exit("This benchmark needs third-party data, in the folder that LOBSTER_JAX_VALIDATION names.")
    return Path(os.environ["LOBSTER_JAX_VALIDATION"]).resolve()


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def finish():
    sys.exit(1 if _failed else 0)


def new_process(script, *arguments, cache="off"):
    """What a script prints, run in a new Python with the given compilation cache."""
    command = [sys.executable, str(script), *map(str, arguments)]
    return subprocess.check_output(command, env=os.environ | {"LOBSTER_JAX_CACHE": str(cache)}, text=True)


def compile_template(name, folder):
    """Compile a template as TMB does by default, but with TMBad and no bounds checks. Returns the seconds.

    BENCH_TMB_BUILT may name a folder that keeps the library, and its time, from one run to the next.
    """
    if not shutil.which("Rscript"):
        sys.exit("This benchmark needs R and TMB. On Debian: apt-get install r-cran-tmb r-base-dev")
    built = Path(os.environ.get("BENCH_TMB_BUILT", folder))
    source, record = built / f"{name}.cpp", built / f"{name}.seconds"
    if not (record.exists() and source.read_bytes() == (PEERS / source.name).read_bytes()):
        built.mkdir(exist_ok=True)
        shutil.copy(PEERS / source.name, source)
        command = ["Rscript", "-e", f"TMB::compile('{source.name}', framework='TMBad', safebounds=FALSE)"]
        record.write_text(
            str(timed(lambda: subprocess.run(command, cwd=built, check=True, capture_output=True), 1)[0])
        )
    if built != Path(folder):
        shutil.copy(built / f"{name}.so", folder)
    return float(record.read_text())


def run_r(script, folder, **inputs):
    """Run one of the R scripts with `inputs` as variables. It prints lines of a name and numbers."""
    Path(folder, "inputs.R").write_text("".join(f"{name} <- {_as_r(x)}\n" for name, x in inputs.items()))
    printed = subprocess.check_output(["Rscript", str(PEERS / script)], cwd=folder, text=True)
    rows = [line.split()[1:] for line in printed.splitlines() if line.startswith("= ")]
    return {name: np.array(values, float) for name, *values in rows}


def _as_r(value):
    if isinstance(value, dict):
        return f"list({', '.join(f'{name} = {_as_r(x)}' for name, x in value.items())})"
    if isinstance(value, str):
        return f'"{value}"'
    array = np.asarray(value)
    numbers = f"c({', '.join(map(repr, array.ravel('F').tolist()))})".replace("inf", "Inf")
    return f"array({numbers}, c({', '.join(map(str, array.shape))}))" if array.ndim > 1 else numbers


def cra9():
    """CRA 9's operating model, 204 rules and limits. The posterior is kept in BENCH_CRA9 for reuse."""
    import lobster_jax as lj

    case, saved = lj.Case("cra9"), Path(os.environ.get("BENCH_CRA9", "benchmark-results"), "posterior.nc")
    if not saved.exists():
        lj.save(case.sample(case.fit()), saved)
    return case.operating_model(lj.load(saved)), list(case.rules.values()), case.limits
