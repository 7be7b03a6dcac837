"""How often the posterior of the case that `init` writes converges, on the simulated stocks of risk.py."""

import numpy as np
import pandas as pd
from risk import as_the_priors_say, default_model, fished_hard, simulated_stock

import lobster_jax as lj

if __name__ == "__main__":
    rows = {}
    for kind in (as_the_priors_say, fished_hard):
        for seed in range(25):
            data, _ = simulated_stock(kind, np.random.default_rng(seed))
            drawn = lj.sample(default_model(data), data, warmup=500, target_accept=0.99, mode_searches=0)
            rows[kind.__name__, seed] = drawn["posterior"].attrs
    table = pd.DataFrame(rows).T[["converged", "divergences", "max_r_hat", "min_ess_bulk"]]
    print(table.to_string())
    print(f"Of {len(table)}, {table.converged.sum()} converge; {sum(table.divergences == 0)} never diverge.")
