"""CRA 5 rock lobster: the optimised gradient, and the fit with errors from a new process and an empty cache.

With the argument `posterior`, it also times a posterior. The tables are third-party data, read from
LOBSTER_JAX_VALIDATION.
"""

import sys
import time

import jax
import numpy as np
from harness import check, finish, new_process, peak_gigabytes, timed, validation

import lobster_jax as lj
from lobster_jax.assessments import size_structured
from lobster_jax.engine.fitting.fixed_effects import exact_objective
from lobster_jax.engine.model.problem import bind
from lobster_jax.engine.sampling.posterior import headline
from lobster_jax.jit.compile import Tier


def fitted():
    inputs = size_structured.read(validation() / "size/cra5")
    model = size_structured.model(inputs)
    fit = lj.fit(model, inputs.data)
    assert fit.converged and abs(fit.objective - 11775.335) < 0.01
    return model, inputs.data, fit


def main():
    began = time.perf_counter()
    memory = float(new_process(__file__, "once"))
    seconds = time.perf_counter() - began
    check("fit with errors, empty cache", f"{seconds:.0f} s and {memory:.2f} GB", seconds < 40 and memory < 2)

    model, data, fit = fitted()
    problem = bind(model, data, {name: fit.estimates[name] for name in model.parameters}).without_draws()
    objective = exact_objective(problem, Tier.OPTIMISED)
    each = np.median(
        timed(lambda: jax.block_until_ready(objective.first_order(problem.layout.start, None)), 200)
    )
    check("optimised gradient", f"{1000 * each:.1f} ms", each < 0.005)
    if "posterior" in sys.argv:
        began = time.perf_counter()
        posterior = lj.sample(model, data, start={name: fit.estimates[name] for name in model.parameters})
        print(f"Posterior in {time.perf_counter() - began:.0f} s. {headline(posterior)}")
    finish()


if __name__ == "__main__":
    if sys.argv[1:] == ["once"]:
        fitted()
        print(peak_gigabytes())
    else:
        main()
