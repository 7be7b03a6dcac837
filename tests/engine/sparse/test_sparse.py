"""Pattern finding and factoring against dense NumPy, for every structure in any order."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lobster_jax.engine.sparse import cholesky
from lobster_jax.engine.sparse.band_cholesky import plan_band
from lobster_jax.engine.sparse.colouring import colouring_of, symmetric_colouring_of
from lobster_jax.engine.sparse.factor import diagonal_of, factorise
from lobster_jax.engine.sparse.pattern import find_pattern, find_rows
from lobster_jax.engine.sparse.structure import arrange
from lobster_jax.engine.sparse.supernodes import plan_supernodes


def chain(n, lags=1):
    return sp.diags_array([1.0] * (2 * lags + 1), offsets=range(-lags, lags + 1), shape=(n, n))


def bordered(inner, count):
    edge = np.ones((inner.shape[0], count))
    return sp.block_array([[inner, edge], [edge.T, np.ones((count, count))]])


# Each structure, and the most that its block width and border may come to.
STRUCTURES = {
    "independent": (sp.eye_array(300), 1),
    "series": (chain(301), 1),
    "third order": (chain(200, 3), 3),
    "series with a mean": (bordered(chain(300), 2), 3),
    "age by year": (sp.kron(chain(40), chain(7)), 14),
    "crossed": (
        sp.block_array([[sp.eye_array(250), np.ones((250, 9))], [np.ones((9, 250)), sp.eye_array(9)]]),
        10,
    ),
    "nested": (sp.block_diag([bordered(sp.eye_array(9), 1)] * 40), 12),
    "field with a border": (bordered(sp.kronsum(chain(20), chain(20)), 5), 26),
    "dense": (sp.csr_array(np.ones((70, 70))), 70),
}


def shuffled(pattern, seed=1):
    """A dense, positive definite matrix with this pattern in a random order."""
    generator, size = np.random.default_rng(seed), pattern.shape[0]
    order = generator.permutation(size)
    matrix = (pattern.toarray() * generator.normal(size=(size, size)))[order][:, order]
    matrix = matrix + matrix.T
    return matrix + np.diag(abs(matrix).sum(1) + 0.1)


def check_host_factors(matrix):
    sparse, inverse, unit = sp.csr_array(matrix), np.linalg.inv(matrix), np.eye(len(matrix))
    for plan in filter(None, (plan_supernodes(sparse.astype(bool)), plan_band(sparse.astype(bool)))):
        factor = cholesky.factorise(plan, sparse.data)
        root, whitened = factor.colour_noise(unit), factor.whiten(unit)
        assert_allclose(factor.log_determinant, np.linalg.slogdet(matrix)[1])
        assert_allclose([factor.solve(unit), root @ root.T, whitened.T @ whitened], [inverse] * 3, atol=1e-11)
        assert_allclose(factor.selected_inverse()[plan.places], inverse[sparse.nonzero()], atol=1e-11)
        assert_allclose(factor.selected_inverse()[plan.diagonal], np.diag(inverse), atol=1e-11)
        ridged = cholesky.factorise(plan, sparse.data, np.arange(len(matrix)))
        assert_allclose(ridged.log_determinant, np.linalg.slogdet(matrix + np.diag(range(len(matrix))))[1])
        assert np.isnan(cholesky.factorise(plan, -sparse.data).solve(unit[0])).all()

    colouring = symmetric_colouring_of(sparse.astype(bool))
    assert_allclose(colouring.matrix(colouring.seeds() @ matrix).toarray(), matrix)


def test_states_by_year_are_factored_as_a_band():
    matrix = shuffled(sp.kron(chain(30), np.ones((7, 7))))
    assert plan_band(sp.csr_array(matrix).astype(bool)).width < 21
    check_host_factors(matrix)


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_host_factors_match_dense_algebra(name):
    check_host_factors(shuffled(STRUCTURES[name][0]))


@given(st.integers(1, 120), st.floats(0, 0.2), st.integers(0, 99))
def test_any_pattern_is_found_coloured_and_factored(size, density, seed):
    rectangle = sp.random_array((size + 7, size), density=density, random_state=seed).tocsr()
    check_host_factors(shuffled(rectangle[:size], seed))
    found = find_rows(lambda probes: probes @ rectangle.T, rectangle.shape, np.ones(size + 7, bool))
    colouring = colouring_of(found)
    assert_allclose(colouring.matrix(colouring.seeds() @ rectangle.T).toarray(), rectangle.toarray())


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_banded_factor_matches_dense_algebra(name):
    matrix, most = shuffled(STRUCTURES[name][0]), STRUCTURES[name][1]
    size = len(matrix)
    found = find_pattern(lambda probes: probes @ matrix, size)
    assert name == "dense" if found is None else (found.toarray() == (matrix != 0)).all()
    structure = arrange(found, size)
    assert structure.band.shape[1] + len(structure.border) <= most

    seeds, inverse = 1.0 * (structure.colour == np.arange(structure.colours)[:, None]), np.linalg.inv(matrix)

    @jax.jit
    def algebra(compressed):
        factor = factorise(structure, compressed)
        columns = [jax.vmap(operation)(np.eye(size)) for operation in (factor.solve, factor.colour_noise)]
        return factor.log_determinant, *columns, factor.selected_inverse()

    log_determinant, solved, root, selected = algebra(seeds @ matrix)
    assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1])
    assert_allclose([solved, root.T @ root], [inverse, inverse], atol=1e-12)
    assert_allclose(diagonal_of(structure, selected), np.diag(inverse))
    assert_allclose(np.sum(selected * (seeds @ matrix**2)), np.sum(inverse * matrix**2))
    assert not np.isfinite(algebra(seeds @ -matrix)[0])


def test_the_products_needed_grow_as_the_logarithm():
    counts = []
    for size in (2000, 32_000):
        order = np.random.default_rng(0).permutation(size)
        matrix, calls = bordered(chain(size - 1), 1).tocsr()[order][:, order], []
        found = find_pattern(
            lambda probes, matrix=matrix, calls=calls: calls.append(1) or probes @ matrix, size
        )
        assert found.nnz == matrix.nnz
        counts.append(len(calls))
    assert counts[1] < 1.6 * counts[0] < 100
