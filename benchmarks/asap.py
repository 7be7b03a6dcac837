"""ASAP on Georges Bank haddock: a first fit, and a refit.

The stock's file is third-party data, read from LOBSTER_JAX_VALIDATION.
"""

import os
import sys
from pathlib import Path

import numpy as np
from harness import check, finish, new_process, timed


def haddock():
    from lobster_jax.assessments import asap

    if "LOBSTER_JAX_VALIDATION" not in os.environ:
        sys.exit("This benchmark needs haddock's file, as asap3/asap3.dat under LOBSTER_JAX_VALIDATION.")
    data = asap.read(Path(os.environ["LOBSTER_JAX_VALIDATION"], "asap3/asap3.dat"))
    return asap.model(data), data


def main():
    cold = np.median(timed(lambda: new_process(__file__, "first-fit"), 3))

    import lobster_jax as lj

    model, data = haddock()
    refit = np.median(timed(lambda: lj.fit(model, data), 4)[1:])
    figure = f"{cold:.1f} s, or {cold / refit:.0f} refits of {refit:.1f} s"
    check("A new process and an empty cache, to errors", figure, cold < 15)
    finish()


if __name__ == "__main__":
    if sys.argv[1:] == ["first-fit"]:
        import lobster_jax as lj

        assert lj.fit(*haddock()).converged
    else:
        main()
