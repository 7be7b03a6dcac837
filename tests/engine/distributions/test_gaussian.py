"""Separable products, meshes, sparse data, held effects, and the objective and precision laid open."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy import special, stats

import lobster_jax as lj
from lobster_jax.jit.jaxprs import hoisted

CHAIN = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])


def lattice(count, side):
    return np.stack(np.meshgrid(*[np.linspace(0, side, count)] * 2), -1).reshape(-1, 2)


def factors():
    """Each density, with its covariance."""
    rows = np.array([[1, 0, 0], [0.5, 1, 0], [-1, 2, 1]])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return {
        "iid": (lj.IID(1.5, 2), 2.25 * np.eye(2)),
        "ar1": (lj.AR1(0.6, 1.0, 4), 0.6 ** abs(np.subtract.outer(range(4), range(4)))),
        "walk": (lj.RandomWalk(0.5, 2), 0.25 * np.array([[1, 1], [1, 2]])),
        "unstructured": (lj.Unstructured([0.5, -1, 2]), rows @ rows.T),
        "field": (lj.GaussianField(lj.SparsePrecision(CHAIN), 2.0), np.linalg.inv(2 * CHAIN)),
    }


@pytest.mark.parametrize("names", ["unstructured", "ar1 field", "field walk unstructured", "field iid field"])
def test_a_separable_product_has_the_kronecker_covariance(names):
    laws, covariances = zip(*(factors()[name] for name in names.split()), strict=True)
    random, shape = np.random.default_rng(0), [len(part) for part in covariances]
    sigma, values = random.uniform(0.5, 2, shape), random.normal(size=(2, *shape))
    law, covariance = lj.Separable(*laws, sigma=sigma), reduce(np.kron, covariances) * np.outer(sigma, sigma)
    right = stats.multivariate_normal(cov=covariance).logpdf(values.reshape(2, -1))
    assert_allclose(jax.jit(lambda: law.log_prob(values))(), right)
    assert_allclose(jax.jit(lambda: law.covariance_matrix)(), covariance, atol=1e-12)


def test_a_matern_field_has_its_stated_sd_and_correlation():
    mesh = lj.Mesh(lattice(41, 4.0))
    rows, columns, values = lj.Matern(mesh, 1.0, 0.7).entries()
    upper = scipy.sparse.csc_array((values, (rows, columns)))
    centre = 41**2 // 2
    covariance = scipy.sparse.linalg.spsolve((upper + upper.T) / 2, 1.0 * (np.arange(41**2) == centre))
    scaled = np.sqrt(8) * np.array([0.5, 1.0])
    assert_allclose(covariance[centre] ** 0.5, 0.7, rtol=0.03)
    assert_allclose(covariance[centre + np.array([5, 10])] / 0.49, scaled * special.k1(scaled), atol=0.01)


def test_a_projection_interpolates_a_plane_exactly_and_refuses_a_point_outside():
    random = np.random.default_rng(0)
    mesh = lj.Mesh(np.vstack([lattice(2, 1.0), random.uniform(size=(60, 2)) ** 3]))
    points = np.vstack([random.uniform(size=(300, 2)), lattice(3, 1.0)])
    projection = mesh.projection(points)
    assert_allclose(projection @ (mesh.vertices @ [2, -3] + 1), points @ [2, -3] + 1, atol=1e-12)
    assert projection.min() > -1e-9
    with pytest.raises(lj.InputError, match=r"Point 1.*outside"):
        mesh.projection([[0.5, 0.5], [1.01, 0.5]])
    with pytest.raises(lj.InputError, match="from R"):
        lj.Mesh(mesh.vertices, mesh.triangles + 1)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.coo_array])
@pytest.mark.parametrize("has_a_full_row", [False, True])
def test_a_sparse_matrix_in_the_data_gives_the_least_squares_estimate(kind, has_a_full_row):
    design = np.vstack([2 * np.eye(30), np.eye(30, k=1)[:-1], np.full(30, has_a_full_row)])
    y = np.random.default_rng(0).normal(size=60)

    def function(p, data):
        errors = data["A"] @ p["x"] - data["y"]
        return lj.Outcome({"y": errors**2}, {"normal": errors @ data["A"], "again": p["x"] @ data["A"].T})

    fit = lj.fit(lj.Model(function, {"x": lj.Parameter(np.zeros(30))}), {"A": kind(design), "y": y})
    assert_allclose(fit.estimates["x"], np.linalg.lstsq(design, y)[0], atol=1e-6)
    assert_allclose(fit.estimates["normal"], 0, atol=1e-5)
    assert_allclose(fit.estimates["again"], design @ fit.estimates["x"], atol=1e-12)


def survey(p, data):
    field = lj.Separable(lj.AR1(p["rho"], 1.0, 3), lj.Matern(data["mesh"], 0.7, p["sigma"]))
    expected = p["mean"] + data["A"] @ p["u"].T
    terms = {"u": lj.process("u", field), "y": lj.observe(dist.Normal(expected, 0.3), data["y"])}
    return lj.Outcome(terms, {"map": data["cells"] @ p["u"][-1]})


def survey_model(phase=1):
    parameters = {
        "mean": lj.Parameter(0.0),
        "rho": lj.Parameter(0.5, lower=-1, upper=1, phase=phase),
        "sigma": lj.Parameter(0.8, lower=0, phase=phase),
        "u": lj.Parameter(np.zeros((3, 25)), random=True, phase=phase),
    }
    return lj.Model(survey, parameters)


@pytest.fixture(scope="module")
def data():
    mesh, random = lj.Mesh(lattice(5, 1.0)), np.random.default_rng(0)
    tows, cells = (mesh.projection(random.uniform(size=(count, 2))) for count in (40, 200))
    data = {"mesh": mesh, "A": tows, "cells": cells, "y": np.zeros((40, 3))}
    return data | {"y": lj.simulate(survey_model(), data)["y"].values[0]}


@pytest.fixture(scope="module")
def fit(data):
    return lj.fit(survey_model(), data)


def test_the_objective_and_gradient_anywhere_are_the_exact_marginal_ones(data):
    rows, columns, values = lj.Matern(data["mesh"], 0.7, 1.0).entries()
    upper = scipy.sparse.coo_array((values, (rows, columns))).toarray()
    spatial = data["A"] @ np.linalg.inv((upper + upper.T) / 2) @ data["A"].T

    def exact(mean, rho, sigma):
        covariance = sigma**2 * np.kron(spatial, rho ** abs(np.subtract.outer(range(3), range(3))))
        return -stats.multivariate_normal(cov=covariance + 0.09 * np.eye(120)).logpdf(
            data["y"].ravel() - mean
        )

    at = np.array([0.3, -0.2, 1.4])
    found = lj.objective(survey_model(), data, dict(zip(("mean", "rho", "sigma"), at, strict=True)))
    assert_allclose(found.value, exact(*at))
    slopes = [(exact(*(at + step)) - exact(*(at - step))) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert_allclose(list(found.gradient.values()), slopes, rtol=1e-6)


def test_without_effects_the_gradient_respects_fixed_and_shared_elements():
    model = lj.Model(
        lambda p, y: jnp.sum(y * p["x"] ** 2), {"x": lj.Parameter(np.ones(3), share=[0, 0, None])}
    )
    found = lj.objective(model, np.array([1.0, 2, 4]), {"x": [3.0, 3.0, 1.0]})
    assert found.value == 31 and found.gradient["x"].tolist() == [18, 18, 0]
    with pytest.raises(lj.InputError, match="fixed"):
        lj.objective(model, np.ones(3), {"x": 3.0})


def test_the_joint_precision_inverts_to_the_errors_of_effects_and_predictions(data, fit):
    precision = lj.joint_precision(survey_model(), data, fit)
    covariance, cells = np.linalg.inv(precision.matrix.toarray()), data["cells"].toarray()
    assert_allclose(np.diag(covariance) ** 0.5, fit.summary().loc[precision.names, "std_error"], rtol=1e-6)
    assert_allclose(fit.std_errors["map"] ** 2, np.diag(cells @ covariance[-25:, -25:] @ cells.T), rtol=1e-6)


def test_a_first_phase_with_the_effects_held_ends_at_the_same_optimum(data, fit):
    staged = lj.fit(survey_model(phase=2), data)
    assert staged.converged
    assert_allclose(
        staged.summary()[["estimate", "std_error"]], fit.summary()[["estimate", "std_error"]], atol=1e-5
    )


def test_a_first_phase_with_the_effects_held_rescues_a_start_at_which_they_have_no_mode():
    def function(p, y):  # At a mean of zero, the effects start on a peak between two modes.
        predicted = p["mean"] + p["u"] ** 2
        return lj.Outcome(
            {"u": lj.process("u", dist.Normal(0, 0.3)), "y": lj.observe(dist.Normal(predicted, 1.0), y)}
        )

    def fitted(phase):
        u = lj.Parameter(np.zeros(3), random=True, phase=phase)
        return lj.fit(lj.Model(function, {"mean": lj.Parameter(0.0), "u": u}), np.array([19.5, 20, 20.5]))

    assert fitted(2).converged and not fitted(1).converged


def test_hoisting_does_the_constant_work_once_and_changes_nothing():
    constant, values = jnp.arange(1.0, 4), jnp.array([0.5, 1, 2])

    def function(x):
        return jnp.sum(jnp.log(constant)) + jnp.exp(constant) * jnp.sin(x)

    prepare, finish = hoisted(function, values)
    assert_allclose(finish(prepare(), values), function(values))
    assert "log" not in str(jax.make_jaxpr(finish)(prepare(), values))


def test_an_intrinsic_precision_is_refused():
    with pytest.raises(lj.InputError, match="singular"):
        lj.SparsePrecision(CHAIN - np.diag([1, 0, 1]))
