"""Small made-up stocks, simulated by plain loops."""

import numpy as np

from lobster_jax.assessments import sam

YEARS, AGES = np.arange(2000, 2025), [1, 2, 3, 4, 5]
WEIGHT, MATURE = np.array([0.2, 0.6, 1.2, 1.9, 3]), np.array([0, 0.3, 0.8, 1, 1])
SELECTED, LANDED = np.array([0.3, 0.7, 1, 1, 1]), np.array([0, 0.1, 0.6, 1, 1])
F_STATE = [0, 1, 2, 3, 3]
CATCH = [20, 30, 40, 40, 35, 30, 15, 10, 10, 10, 10, 10]  # From 2000, for a stock with no ages.
INDICES = {
    "survey": [6.6, 5.1, 5.5, 4.0, 4.4, 3.1, 3.6, 3.2, 4.1, 3.6, 4.7, 4.3],
    "cpue": [61, 54, 53, 44, 41, 34, 34, 33, 38, 39, 44, 45],
}


def aged(survivors, recruits):
    return np.r_[recruits, survivors[:3], survivors[3:].sum()]


def unfished_spawners_per_recruit(M):
    return np.exp(-M * np.arange(5)) / np.r_[1, 1, 1, 1, 1 - np.exp(-M)] @ (WEIGHT * MATURE)


def _simulated(random, M, usual_F, recruits, recruitment_sd):
    """Return the catch at age, and the numbers a fifth of the way through each year."""
    walk = random.normal(0, 0.12, (25, 1)).cumsum(0) + random.normal(0, 0.05, (25, 4)).cumsum(0)[:, F_STATE]
    F = usual_F * SELECTED * np.exp(walk)
    Z = F + M
    N = [1000 * np.exp(-np.r_[0, Z[0, :-1].cumsum()]) / np.r_[1, 1, 1, 1, 1 - np.exp(-Z[0, -1])]]
    for z in Z[:-1]:
        expected = aged(N[-1] * np.exp(-z), recruits(N[-1] @ (WEIGHT * MATURE)))
        N.append(expected * random.lognormal(0, [recruitment_sd] + [0.1] * 4))
    catch = N * F / Z * (1 - np.exp(-Z)) * random.lognormal(0, 0.12, F.shape)
    return catch[:-1], np.exp(-0.2 * Z) * N


def _sam_data(catch, surveys, M, curve, **biology):
    keys = {"stockRecruitmentModelCode": curve, "fbarRange": [3, 4]}
    biology |= {"natural_mortality": M, "maturity": MATURE, "stock_weight": WEIGHT, "catch_weight": WEIGHT}
    return sam.Data(YEARS[:-1], AGES, catch, surveys, configuration=keys, **biology)


def awkward_sam_stock():
    """It has discards, a triennial survey, a survey with weights of 25, and an M of 0.8 in its last year."""
    random, M = np.random.default_rng(1), np.r_[np.full((24, 5), 0.2), np.full((1, 5), 0.8)]
    catch, present = _simulated(random, M, 0.4, lambda ssb: 1000, 0.4)
    yearly = 0.01 * present * random.lognormal(0, 0.2, present.shape)
    triennial = 0.02 * present * random.lognormal(0, 0.1, present.shape)
    triennial[np.arange(25) % 3 != 2] = np.nan
    surveys = [
        sam.Survey("triennial", YEARS, AGES, triennial, 0.2),
        sam.Survey("weighted", YEARS, AGES, yearly, 0.2, weights=np.full(yearly.shape, 25.0)),
    ]
    return _sam_data(catch, surveys, M, curve=3, landed_fraction=LANDED)


def long_lived_sam_stock():
    """M is 0.025, and recruitment follows a Beverton-Holt curve."""
    random = np.random.default_rng(4)
    catch, present = _simulated(random, 0.025, 0.1, lambda ssb: ssb / (36.9 + ssb / 1500), 0.15)
    survey = sam.Survey("survey", YEARS, AGES, 0.01 * present * random.lognormal(0, 0.2, present.shape), 0.2)
    return _sam_data(catch, [survey], 0.025, curve=2)
