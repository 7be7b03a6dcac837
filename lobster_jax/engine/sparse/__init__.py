"""Sparse symmetric matrices: sparsity detection, graph colouring, ordering and Cholesky factorisation."""
