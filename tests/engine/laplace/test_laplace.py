"""The Laplace approximation against a Kalman filter and closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import lobster_jax as lj
from lobster_jax.engine.fitting.phases import solve
from lobster_jax.engine.laplace.marginal import BandedObjective, SparseObjective
from lobster_jax.engine.model.problem import bind
from lobster_jax.jit.compile import Tier

P, N = lj.Parameter, 60


def linear(p, y):
    x = p["x"]
    states = lj.process("x", dist.Normal(jnp.append(0.0, p["rho"] * x[:-1]), p["process"]))
    terms = {"states": states, "y": lj.observe(dist.Normal(x, p["noise"]), y, years=np.arange(N))}
    return lj.Outcome(
        terms,
        {"level": jnp.exp(x), "total": jnp.exp(x).sum(), "steps": jnp.diff(x), "last": x[-1] + p["rho"]},
    )


MODEL = lj.Model(
    linear,
    {"x": P(np.zeros(N), random=True), "rho": P(0.0), "process": P(1.0, lower=0), "noise": P(1.0, lower=0)},
)
NAMES = ["rho", "process", "noise"]


def kalman(y, rho, process, noise):
    """The negative log-likelihood, the standardised innovations, and the smoothed means and variances."""
    mean, variance, objective, innovations, ahead, filtered = 0.0, 0.0, 0.0, [], [], []
    for value in y:
        mean, variance = rho * mean, rho**2 * variance + process**2
        ahead.append((mean, variance))
        total = variance + noise**2
        innovations.append((value - mean) / total**0.5)
        if np.isfinite(value):
            objective -= stats.norm.logpdf(value, mean, total**0.5)
            mean, variance = mean + variance / total * (value - mean), variance * noise**2 / total
        filtered.append((mean, variance))
    smoothed = np.array(filtered)
    for t in reversed(range(len(y) - 1)):
        gain = rho * filtered[t][1] / ahead[t + 1][1]
        smoothed[t] += [gain, gain**2] * (smoothed[t + 1] - ahead[t + 1])
    return objective, np.array(innovations), *smoothed.T


@pytest.fixture(scope="module")
def y():
    generator, x = np.random.default_rng(3), [0.0]
    for shock in generator.normal(0, 0.5, N):
        x.append(0.8 * x[-1] + shock)
    return np.where(np.isin(np.arange(N), [7, 30, 31]), np.nan, x[1:] + generator.normal(0, 0.4, N))


@pytest.fixture(scope="module")
def fit(y):
    return lj.fit(MODEL, y, bias_correct=True)


def estimates(fit):
    return np.array([fit.estimates[name] for name in NAMES])


def test_likelihood_states_and_residuals_equal_the_kalman_filters(y, fit):
    objective, innovations, means, _ = kalman(y, *estimates(fit))
    best = optimize.minimize(lambda v: kalman(y, *v)[0], [0.5, 0.5, 0.5], method="Nelder-Mead", tol=1e-10)
    assert fit.converged and fit.n_parameters == 3
    assert_allclose([fit.objective, sum(fit.terms.values())], objective, rtol=1e-12)
    assert_allclose(estimates(fit), best.x, rtol=1e-5)
    assert_allclose(fit.estimates["x"], means, atol=1e-10)
    assert_allclose(lj.one_step_residuals(MODEL, y, fit)["y"], innovations, atol=1e-9)


def conditional_covariance(y, rho, process, noise):
    steps = (np.eye(N) - rho * np.eye(N, k=-1)) / process
    return np.linalg.inv(steps.T @ steps + np.diag(np.isfinite(y) / noise**2))


def test_errors_count_both_sources_of_uncertainty(y, fit, tmp_path):
    at, fixed = estimates(fit), fit.covariance(NAMES).to_numpy()
    follow = np.transpose(
        [(kalman(y, *(at + h))[2] - kalman(y, *(at - h))[2]) / 2e-6 for h in 1e-6 * np.eye(3)]
    )
    whole, level = conditional_covariance(y, *at) + follow @ fixed @ follow.T, fit.estimates["level"]
    assert_allclose(
        fit.std_errors["x"] ** 2, kalman(y, *at)[3] + np.diag(follow @ fixed @ follow.T), rtol=1e-6
    )
    assert_allclose(fit.covariance("x"), whole, atol=1e-8)
    assert_allclose(fit.std_errors["total"] ** 2, level @ whole @ level, rtol=1e-6)
    assert_allclose(fit.std_errors["steps"] ** 2, np.diag(np.diff(np.diff(whole), axis=0)), rtol=1e-6)
    fit.save(tmp_path / "fit.nc")
    back = lj.load(tmp_path / "fit.nc")
    assert_allclose(
        back.covariance(["total", "last"]).iloc[0, 1], level @ (whole[-1] + follow @ fixed[0]), rtol=1e-6
    )
    assert back.bias_corrected["total"] == fit.bias_corrected["total"]


def test_bias_correction_of_a_lognormal_is_its_second_order_mean(y, fit):
    _, _, means, variances = kalman(y, *estimates(fit))
    expected = np.exp(means) * (1 + variances / 2)
    assert_allclose(fit.bias_corrected["level"], expected)
    assert_allclose(fit.bias_corrected["total"], expected.sum())


@pytest.mark.slow
@pytest.mark.ci
def test_bias_correction_recovers_a_gamma_mean_and_bounded_effects_keep_their_density():
    def counts(p, data):
        return lj.Outcome({"n": lj.observe(dist.Poisson(p["rate"]), data)}, {"sum": p["rate"].sum()})

    n = np.array([0.0, 3, 11])
    fit = lj.fit(
        lj.Model(counts, {"rate": P(np.ones(3), prior=dist.Gamma(4.0, 2.0), random=True)}),
        n,
        bias_correct="rate",
    )
    shape = 4 + n
    assert_allclose(fit.bias_corrected["rate"], shape / 3)
    stirling = (shape - 0.5) * np.log(shape) - shape + np.log(2 * np.pi) / 2
    assert_allclose(
        fit.objective, -np.sum(stats.nbinom.logpmf(n, 4, 2 / 3) + stirling - special.gammaln(shape))
    )


@pytest.mark.slow
def test_reml_of_a_balanced_layout_gives_the_anova_estimates():
    def groups(p, data):
        y = lj.observe(dist.Normal(p["mean"] + p["u"][:, None], p["within"]), data)
        return lj.Outcome({"u": lj.process("u", dist.Normal(0, p["between"])), "y": y})

    generator = np.random.default_rng(0)
    data = 5 + generator.normal(size=(80, 1)) + generator.normal(size=(80, 4))
    parameters = {
        "mean": P(0.0, random=True),
        "u": P(np.zeros(80), random=True),
        "within": P(2.0, lower=0),
        "between": P(2.0, lower=0),
    }
    fit, within, of_means = (
        lj.fit(lj.Model(groups, parameters), data),
        data.var(1, ddof=1).mean(),
        data.mean(1).var(ddof=1),
    )
    assert_allclose(
        [fit.estimates["within"] ** 2, fit.estimates["between"] ** 2],
        [within, of_means - within / 4],
        rtol=1e-7,
    )
    assert_allclose(fit.std_errors["mean"] ** 2, of_means / 80, rtol=1e-6)


def heavy_tailed(p, data):
    u = p["u"]
    field = lj.process("u", lj.SeparableAR1(p["rho"], 0.3, p["sigma"], u.shape))
    return lj.Outcome({"field": field, "y": lj.observe(dist.StudentT(2.0, u + p["mean"], 0.3), data)})


@pytest.mark.parametrize(("tier", "form"), [(Tier.QUICK, SparseObjective), (Tier.OPTIMISED, BandedObjective)])
def test_an_indefinite_start_is_survived_and_the_gradient_is_that_of_dense_algebra(tier, form):
    data = 3 + np.random.default_rng(0).normal(size=(8, 6)).cumsum(0) / 2
    model = lj.Model(
        heavy_tailed,
        {
            "u": P(np.zeros((8, 6)), random=True),
            "rho": P(0.0, lower=-1, upper=1),
            "sigma": P(9.0, lower=0),
            "mean": P(0.0, random=True),
        },
    )
    problem = bind(model, data)
    hessian = jax.jit(jax.hessian(problem.joint, 1))
    assert np.linalg.eigvalsh(hessian(problem.layout.start, np.zeros(49)))[0] < 0
    objective, solution = solve(problem, tier)
    assert solution.status == 0 and isinstance(objective, form)

    def dense(x):
        effects = objective.mode(x, solution.point.memory.effects).effects
        return problem.joint(x, effects) + np.linalg.slogdet(hessian(x, effects) / (2 * np.pi))[1] / 2

    x = solution.point.x * 0.9
    value, gradient, _ = objective.first_order(x, solution.point.memory)
    assert_allclose(value, dense(x), rtol=1e-10)
    assert_allclose(gradient, [(dense(x + h) - dense(x - h)) / 2e-5 for h in 1e-5 * np.eye(2)], rtol=1e-5)


def test_a_dependence_that_is_absent_at_the_start_is_found():
    def switched(p, data):
        return jnp.sum((p["u"] - 5) ** 2) / 2 + jnp.maximum(p["u"][0] + p["u"][40] - 2, 0.0) ** 2 / 2

    fit = lj.fit(lj.Model(switched, {"u": P(np.zeros(50), random=True)}))
    assert_allclose(fit.objective, 32 / 3 + np.log(3) / 2 - 25 * np.log(2 * np.pi))


def test_failures_name_their_cause(y):
    stray = lj.fit(lj.Model(linear, {**MODEL.parameters, "spare": P(np.zeros(2), random=True)}), y)
    assert not stray.converged and "spare[0] and spare[1]" in stray.warnings[0]

    def confounded(p, y):
        return lj.Outcome(
            {
                "x": lj.process("x", dist.Normal(0, p["process"])),
                "y": lj.observe(dist.Normal(p["x"], p["noise"]), y),
            }
        )

    ridge = lj.fit(
        lj.Model(confounded, {name: MODEL.parameters[name] for name in ("x", "process", "noise")}), y
    )
    assert not ridge.converged and "not identified" in ridge.warnings[0]


def test_simulation_follows_the_process_in_order(y):
    model = MODEL.fix({"rho": 0.9, "process": 0.5, "noise": 0.2})
    found = lj.simulate(model, y, replicates=300, seed=1)
    x, observed = found["x"].values, found["y"].values
    shocks = (x[:, 1:] - 0.9 * x[:, :-1]) / 0.5
    assert stats.kstest(shocks.ravel(), "norm").pvalue > 0.001 and abs(np.mean(shocks * x[:, :-1])) < 0.03
    assert_allclose(np.nanstd(observed - x), 0.2, rtol=0.02)
    assert (np.isnan(observed) == np.isnan(y)).all()
    assert (lj.simulate(model, y, process=False)["x"] == 0).all()


@pytest.mark.slow
def test_the_accuracy_check_passes_an_exact_model_and_catches_binary_pairs(y, fit):
    assert lj.check_laplace(MODEL, y, fit, seed=1).p_value > 0.01

    def binary(p, data):
        outcomes = lj.observe(dist.Binomial(2, logits=p["u"]), data)
        return lj.Outcome({"u": lj.process("u", dist.Normal(0, p["sigma"])), "y": outcomes})

    generator = np.random.default_rng(0)
    data = generator.binomial(2, special.expit(generator.normal(0, 2, 1000)))
    model = lj.Model(binary, {"u": P(np.zeros(1000), random=True), "sigma": P(1.0, lower=0)})
    check = lj.check_laplace(model, data, lj.fit(model, data))
    assert check.p_value < 1e-6 and check.bias.loc["sigma", "bias"] < 0


@pytest.mark.parametrize("effects", ["joint", "marginal"])
@pytest.mark.slow
def test_sampling_gives_the_smoothing_distribution(y, effects):
    model = lj.Model(
        linear,
        {
            **MODEL.fix({"process": 0.5, "noise": 0.4}).parameters,
            "rho": replace(MODEL.parameters["rho"], lower=-1, upper=1),
        },
    )
    grid = np.linspace(0.2, 1, 161)
    exact = [kalman(y, rho, 0.5, 0.4) for rho in grid]
    weights = special.softmax([-found[0] for found in exact])
    draws = lj.sample(model, y, effects=effects, warmup=300, draws=500)["posterior"]
    assert_allclose(
        [draws["rho"].mean(), draws["rho"].std()],
        [weights @ grid, np.cov(grid, aweights=weights, ddof=0) ** 0.5],
        atol=0.012,
    )
    assert_allclose(draws["x"].mean(("chain", "draw")), weights @ [found[2] for found in exact], atol=0.05)
    assert_allclose(draws["x"].var(("chain", "draw")), weights @ [found[3] for found in exact], rtol=0.25)


def correlations(rho, n):
    return rho ** abs(np.subtract.outer(np.arange(n), np.arange(n)))


LAPLACIAN = sp.csgraph.laplacian(
    sp.kronsum(sp.eye_array(5, k=1) + sp.eye_array(5, k=-1), sp.eye_array(4, k=1) + sp.eye_array(4, k=-1))
)
FIELD = lj.SparsePrecision(sp.eye_array(20), LAPLACIAN)


@pytest.mark.parametrize(
    ("law", "mean", "covariance"),
    [
        (lj.AR1(-0.6, 1.5, 7), 0, 2.25 * correlations(-0.6, 7)),
        (lj.RandomWalk(0.5, 6, start=2.0), 2, 0.25 * np.minimum.outer(np.arange(1, 7), np.arange(1, 7))),
        (
            lj.SeparableAR1(0.7, -0.2, 1.5, (4, 3)),
            0,
            2.25 * np.kron(correlations(0.7, 4), correlations(-0.2, 3)),
        ),
        (lj.GaussianField(FIELD, [0.3, 2.0]), 0, np.linalg.inv(0.3 * np.eye(20) + 2 * LAPLACIAN.toarray())),
    ],
    ids=["AR1", "walk", "separable", "field"],
)
def test_densities_are_the_multivariate_normals_they_claim(law, mean, covariance):
    draws = law.sample(jax.random.key(0), (40_000,))
    flat = np.reshape(draws, (40_000, -1)) - mean
    assert_allclose(flat.T @ flat / 40_000, covariance, atol=0.03 * covariance.max())
    assert_allclose(law.log_prob(draws[:3]), stats.multivariate_normal(cov=covariance).logpdf(flat[:3]))


@pytest.mark.slow
@pytest.mark.ci
def test_a_field_is_fitted_to_its_exact_marginal_likelihood():
    def spatial(p, data):
        field = lj.process("u", lj.GaussianField(data["precision"], [p["a"], p["b"]]))
        return lj.Outcome({"u": field, "y": lj.observe(dist.Normal(p["u"], 0.1), data["y"])})

    def exact(a, b):
        return stats.multivariate_normal(
            cov=np.linalg.inv(a * np.eye(20) + b * LAPLACIAN.toarray()) + 0.01 * np.eye(20)
        )

    y = exact(0.3, 2.0).rvs(random_state=2)
    model = lj.Model(spatial, {"u": P(np.zeros(20), random=True), "a": P(1.0, lower=0), "b": P(1.0, lower=0)})
    fit = lj.fit(model, {"precision": FIELD, "y": y})
    best = optimize.minimize(lambda v: -exact(*np.exp(v)).logpdf(y), [0, 0], method="Nelder-Mead", tol=1e-10)
    assert_allclose(
        [fit.objective, fit.estimates["a"], fit.estimates["b"]], [best.fun, *np.exp(best.x)], rtol=1e-5
    )
