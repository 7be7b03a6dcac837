import numpy as np
from threadpoolctl import threadpool_info

from lobster_jax.core.parallel import map_blocks, single_threaded_blas


def test_blas_uses_one_thread_in_each_block_after_the_main_thread_has_limited_it():
    def blas_threads(_):
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    before = blas_threads(None)
    with single_threaded_blas:
        np.linalg.eigh(np.eye(2))
    assert map_blocks(blas_threads, range(2)) == [{1}, {1}]
    assert blas_threads(None) == before
