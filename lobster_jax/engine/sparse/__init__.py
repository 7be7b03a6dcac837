"""Sparse symmetric matrices known only by their products: find the pattern, order it, factor it."""
