"""Whether optimised machine code will repay the time that it takes to compile.

The choice rests on counts and never on a clock or on what is in the cache, so a script gives the same numbers
every time that it is run.
"""

import threading
from collections import Counter

from ...jit.compile import Tier
from ..model.problem import Problem

# Optimising one operation of a model takes about as long as unoptimised code loses in computing this many
# numbers.
WORK_PER_OPERATION = 700_000
WORK_OF_A_CALL = 100_000  # What steering from Python adds to each gradient, in the same terms.
GRADIENTS_PER_FIT, GRADIENTS_PER_PARAMETER = 100, 4
MIN_BANDED_FITS = 8  # With random effects, so many fits repay compiling the whole Laplace approximation.
MAX_REMEMBERED = 1000

_fits_so_far: Counter[str] = Counter()
_counting = threading.Lock()


def tier_for(problem: Problem, fits: float) -> Tier:
    """For a batch of this many fits."""
    if problem.effects.slots:
        return Tier.OPTIMISED if fits >= MIN_BANDED_FITS else Tier.QUICK
    summary = problem.summary()
    gradients = fits * (GRADIENTS_PER_FIT + GRADIENTS_PER_PARAMETER * int(problem.layout.free.sum()))
    work = gradients * (summary.work + WORK_OF_A_CALL)
    return Tier.OPTIMISED if work > WORK_PER_OPERATION * summary.operations else Tier.QUICK


def tier_after_counting(problem: Problem, fits: int) -> Tier:
    """As `tier_for`, with this process's earlier fits of the same graph. Seeded work must not use this."""
    summary = problem.summary()
    if summary.opaque:  # Nothing compiled for it is used again.
        return tier_for(problem, fits)
    with _counting:
        if len(_fits_so_far) > MAX_REMEMBERED:
            _fits_so_far.clear()
        _fits_so_far[summary.digest] += fits
        return tier_for(problem, _fits_so_far[summary.digest])
