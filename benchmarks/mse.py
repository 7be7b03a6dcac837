"""CRA 9's 204 rules on 2500 draws over 51 years, summaries included, beside the same loop in NumPy.

Usage: python benchmarks/mse.py [posterior.nc]. With no posterior, every replicate uses the mode.
"""

import sys
import time

import jax
import numpy as np

import lobster_jax as lj
from lobster_jax.workflow.case import open_case
from lobster_jax.workflow.kinds import assess

REPLICATES = 2500


def numpy_loop(truth, rules):
    """Median mean biomass alone, vectorised over replicates, from the same starts and noise."""

    def begin(replicate):
        return truth.init(jax.random.split(jax.random.fold_in(jax.random.key(0), replicate))[0], replicate)

    start, seen = jax.device_get(jax.vmap(begin)(np.arange(REPLICATES)))
    stock, deviations, q, medians = start.stock, start.deviations.T.copy(), start.catchability.T.copy(), []
    began = time.perf_counter()
    for rule in rules:
        biomass, index, tac, changed, total = start.biomass, seen["index"], seen["tac"], False, 0
        for year in range(1, 51):
            rising = np.clip((index - rule.close) / (rule.left - rule.close), 0, 1) ** rule.shape
            new = rule.height * (rising + rule.slope * np.maximum(index - rule.right, 0) / rule.left)
            new = np.clip(new, tac * (1 - rule.max_change), tac * (1 + rule.max_change))
            waiting = changed & ((rule.latent == 1) | ((rule.latent == 2) & (new > tac)))
            new = np.where(waiting | (abs(new - tac) < rule.min_change * tac), tac, new)
            tac, changed, index, total = new, new != tac, q[year] * biomass, total + biomass
            catch = np.minimum(tac + stock.recreational_rate * biomass + truth.other_catch, 0.75 * biomass)
            production = stock.r / stock.p * biomass * (1 - (biomass / stock.K) ** stock.p)
            biomass = np.maximum(biomass + production + deviations[year] - catch, 1)
        medians.append(np.median(total / 50))
    return medians, time.perf_counter() - began


def main():
    case = open_case("cra9")
    stock, settings = assess(case), case.settings.mse
    estimates = lj.load(sys.argv[1]) if sys.argv[1:] else lj.fit(stock.model, stock.data)
    truth = stock.operating_model(estimates, settings.operating_model)
    rules = [rule for group in settings.rules if group.candidate for rule in group.procedures().values()]
    seconds = []
    for _ in range(6):
        began = time.perf_counter()
        table = lj.mse.summarise(lj.evaluate(truth, rules, replicates=REPLICATES))
        seconds.append(time.perf_counter() - began)
    medians, plain = numpy_loop(truth, rules)
    np.testing.assert_allclose(table["meanBio"], medians, rtol=1e-6)
    ours = np.median(seconds[1:])
    print(f"{len(rules)} rules x {REPLICATES} draws x 51 years, 15 indicators and their summaries")
    print(
        f"  first call {seconds[0]:.2f} s; "
        f"compiled {ours:.2f} s ({min(seconds[1:]):.2f} to {max(seconds[1:]):.2f})"
    )
    print(f"  NumPy, one core, one indicator: {plain:.2f} s, {plain / ours:.1f} times as long")


if __name__ == "__main__":
    main()
