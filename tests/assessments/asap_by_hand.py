"""A made-up ASAP3 file that uses every option, and its objective by a plain loop over ASAP's description."""

from math import floor, lgamma, log, pi
from types import SimpleNamespace

import numpy as np

Y, A, K, B, INDICES = 7, 5, 2, 3, 3
PRIORS = {"F": K, "F_steps": K, "N": 1, "q": INDICES, "q_steps": INDICES, "h": 1, "scale": 1}


def made_up(seed, flag):
    """`flag` is 0 or 1, and takes each of the file's switches one way or the other."""
    uniform = np.random.default_rng(seed).uniform

    def selectivity_table():
        starts = [*uniform(0.2, 0.9, A), 2.0, 0.6, 1.5, 0.5, 4.0, 0.9]
        return np.c_[starts, [2, 1, -1, *[2] * (A + 3)], uniform(0, 2, A + 6), uniform(0.3, 1, A + 6)]

    f = SimpleNamespace(flag=flag, M=uniform(0.1, 0.4, (Y, A)), maturity=uniform(0.1, 1, (Y, A)))
    f.weights, f.pointers = uniform(0.5, 3, (3, Y, A)), np.array([1, 2, 3, 1, 1, 1, 2, 3])
    f.blocks, f.forms = np.array([[1] * 4 + [2] * 3, [3] * Y]), [1, 2, 3]
    f.tables, f.index_tables = ([selectivity_table() for _ in range(3)] for _ in range(2))
    f.ages, f.index_ages, f.release_mortality = [[1, 2], [5, 4]], [[1, 2, 1], [5, 5, 3]], [0.6, 0.9]
    f.catch, f.discards = uniform(20, 200, (2, K, Y, A + 1))
    f.released = uniform(0.1, 0.6, (K, Y, A)) * [1, 1, 1, 0, 0]
    f.discards[0, -1], f.catch[1, 2] = 0, 0
    f.units, f.months, f.linked, f.index_forms = [[1, 2, 1], [2, 1, 1]], [4, -1, 9], [-1, -2, 1], [3, 1, 2]
    f.indices = uniform(0.2, 3, (INDICES, Y, A + 4))
    f.indices[:, :, 0], f.indices[:, :, -1] = 2000 + np.arange(Y), uniform(10, 40, (INDICES, Y))
    f.indices[0, [0, 3], 1] = -999
    f.recruit_cv, f.lambdas = uniform(0.3, 1, Y), [uniform(0.5, 2, n) for n in (INDICES, K, K, 1)]
    f.cvs, f.sizes = uniform(0.1, 0.4, (2, Y, K)), uniform(10, 60, (2, Y, K))
    f.priors = {name: (uniform(0.5, 2, n), uniform(0.3, 1, n)) for name, n in PRIORS.items()}
    f.N, f.F, f.q, f.scale, f.h = uniform(100, 900, A), [0.3, 0.1], uniform(1e-3, 3e-3, INDICES), 2000.0, 0.7
    f.Fmax, f.directed = 0.25, [1] * K
    return f


def text_of(f):
    def prior(*names):
        return [part for name in names for part in f.priors[name]]

    sections = [
        *(Y, 2000, A, K, B, INDICES, f.M, f.flag, 0.3, f.maturity, 3, f.weights, f.pointers, f.blocks),
        *(f.forms, *f.tables, *f.ages, [2, 4], 2 + f.flag, f.flag, f.release_mortality, f.catch, f.discards),
        *(
            f.released,
            *f.units,
            [1, 2, 3],
            f.months,
            f.linked,
            f.index_forms,
            *f.index_ages,
            [1] * 3,
            [1] * 3,
        ),
        *(
            *f.index_tables,
            f.indices,
            *[1, 2, 3, 2, 1, 3, 1, 3],
            f.recruit_cv,
            *f.lambdas[:3],
            f.cvs,
            f.sizes,
        ),
        *(*prior("F", "F_steps", "N"), f.lambdas[3], *prior("q", "q_steps", "h", "scale"), 1 + f.flag, f.N),
        *(f.F, f.q, f.flag, f.scale, f.h, f.Fmax, 0, 0, f.directed, 2000 + Y, [[2000 + Y, -1, 3, -99, 1]]),
        *(*[0] * 8, 0, -23456),
    ]
    lines = ["# ASAP VERSION 3.0, año 2000"]
    for number, section in enumerate(sections):
        rows = np.reshape(section, (-1, np.shape(np.atleast_1d(section))[-1]))
        lines += [f"# Section {number}", *(" ".join(f"{x:.17g}" for x in row) for row in rows)]
    return "\n".join(lines) + "\n"


def by_hand(f, p):
    """The objective, SSB and reported F at the parameters `p`."""
    constant, ages, terms = f.flag * log(2 * pi) / 2, np.arange(1, A + 1), []

    def sd(cv):
        return np.sqrt(np.log(1 + cv**2))

    def D(error, cv):
        return np.log(sd(cv)) + error**2 / (2 * sd(cv) ** 2)

    def prior(weight, cv, value, start):
        terms.append(weight * (D(log(value / start), cv) + constant + f.flag * log(start)))

    def curves(forms, tables, values):
        values = list(values)
        for form, table in zip(forms, tables, strict=True):
            rows = {1: table[:A], 2: table[A : A + 2], 3: table[A + 2 :]}[form]
            own = np.array([values.pop(0) for _ in rows])
            for value, (start, phase, weight, cv) in zip(own, rows, strict=True):
                prior(weight * (phase > 0), cv, value, start)
            curve = 1 / (1 + np.exp((own[0] - ages) / own[1]))
            if form == 3:
                curve *= 1 - 1 / (1 + np.exp((own[2] - ages) / own[3]))
            yield own if form == 1 else curve / curve.max()

    def composition(observed, predicted, size, counted=1):
        if observed.sum() > 0:
            observed, predicted = observed / observed.sum(), np.maximum(predicted / predicted.sum(), 1e-15)
            terms.append(-size * np.sum(counted * observed * np.log(predicted)))
            terms.append(f.flag * sum(lgamma(floor(size * x + 0.5) + 1) for x in observed))
        terms.append(-f.flag * lgamma(floor(size) + 1))

    def walk(name, place, steps):
        weight, cv = (part[place] for part in f.priors[name])
        terms.append(weight * (constant + log(sd(cv)) + np.sum(steps**2) / (2 * sd(cv) ** 2)))

    selectivity = np.array(list(curves(f.forms, f.tables, p["sel_params"])))[f.blocks - 1]
    own = list(curves(f.index_forms, f.index_tables, p["index_sel_params"]))
    full = np.exp(np.cumsum(np.c_[p["log_Fmult_year1"], p["log_Fmult_devs"]], 1))[..., None] * selectivity
    dying = [full * (1 - f.released), full * f.released * np.reshape(f.release_mortality, (K, 1, 1))]
    F = np.sum(dying, (0, 1))
    Z, fecundity = f.M + F, f.maturity * (1 if f.flag else f.weights[1])

    def decay(rates):
        alive = np.exp(-np.r_[0, np.cumsum(rates[:-1])])
        return alive / np.r_[[1] * (A - 1), 1 - np.exp(-rates[-1])]

    psi, h = decay(f.M[-1]) @ (fecundity[-1] * np.exp(-0.3 * f.M[-1])), p["SR_steepness"]
    R0 = np.exp(p["log_SR_scaler"]) / (1 if f.flag else psi)
    N, ssb, expected = np.zeros((Y, A)), np.zeros(Y), np.zeros(Y)
    N[0, 1:] = f.N[1:] * np.exp(p["log_N_year1_devs"])
    for y in range(Y):
        spawning = fecundity[y] * np.exp(-0.3 * Z[y])
        if y:
            N[y, 1:] = (N[y - 1] * np.exp(-Z[y - 1]))[:-1]
            N[y, -1] += N[y - 1, -1] * np.exp(-Z[y - 1, -1])
        S = ssb[y - 1] if y else N[0] @ spawning
        expected[y] = 4 * h * R0 * S / (psi * R0 * (1 - h) + (5 * h - 1) * S)
        N[y, 0] = expected[y] * np.exp(p["log_recruit_devs"][y])
        ssb[y] = N[y] @ spawning
        deviance = D(p["log_recruit_devs"][y], f.recruit_cv[y])
        terms.append(f.lambdas[3][0] * (deviance + constant + f.flag * log(expected[y])))

    for k in range(K):
        span = slice(f.ages[0][k] - 1, f.ages[1][k])
        for part, table in enumerate((f.catch[k], f.discards[k])):
            caught = (dying[part][k] / Z * N * (1 - np.exp(-Z)))[:, span]
            totals = np.sum(caught * f.weights[f.pointers[2 * k + part] - 1][:, span], 1)
            errors = np.log(table[:, -1] + 1e-5) - np.log(totals + 1e-5)
            terms.append(f.lambdas[1 + part][k] * D(errors, f.cvs[part, :, k]).sum())
            positive = table[table[:, -1] > 0, -1][-1 if part else 0 :]
            terms.append(f.lambdas[1 + part][k] * np.sum(constant + f.flag * np.log(positive)))
            for y in range(Y):
                counted = f.released[k, y, span] > 0 if part else 1
                composition(table[y, span], caught[y], f.sizes[part, y, k], counted)
        prior(f.priors["F"][0][k], f.priors["F"][1][k], np.exp(p["log_Fmult_year1"][k]), f.F[k])
        walk("F_steps", k, p["log_Fmult_devs"][k])
        terms.append(1000 * np.sum(np.maximum(full[k].max(1) - f.Fmax, 0) ** 2))

    steps = list(p["log_q_devs"])
    for i, table in enumerate(f.indices):
        span, years = slice(f.index_ages[0][i] - 1, f.index_ages[1][i]), np.flatnonzero(table[:, 1] > 0)
        own_steps = np.array([0.0, *(steps.pop(0) for _ in years[1:])])
        for y, ln_q in zip(years, p["log_q_year1"][i] + np.cumsum(own_steps), strict=True):
            alive = (1 - np.exp(-Z[y])) / Z[y] if f.months[i] < 0 else np.exp(-Z[y] * (f.months[i] - 1) / 12)
            seen = np.exp(ln_q) * N[y] * alive * (own[i] if f.linked[i] < 0 else selectivity[0, y])
            total, at_age = ((seen * (f.weights[i, y] if unit[i] == 1 else 1))[span] for unit in f.units)
            deviance = D(log(table[y, 1] / total.sum()), table[y, 2])
            terms.append(f.lambdas[0][i] * (deviance + constant + f.flag * log(table[y, 1])))
            composition(table[y, 3:-1][span], at_age, table[y, -1])
        prior(f.priors["q"][0][i], f.priors["q"][1][i], np.exp(p["log_q_year1"][i]), f.q[i])
        walk("q_steps", i, own_steps)

    E = f.N if f.flag else expected[0] * decay(Z[0])
    walk("N", 0, np.log(N[0] / E))
    terms.append(f.priors["N"][0][0] * np.log(E).sum())
    prior(f.priors["h"][0][0], f.priors["h"][1][0], h, f.h)
    prior(f.priors["scale"][0][0], f.priors["scale"][1][0], np.exp(p["log_SR_scaler"]), f.scale)
    weights = N * (f.weights[2] if f.flag else 1)
    return sum(terms), ssb, np.average(F[:, 1:4], 1, weights[:, 1:4])
