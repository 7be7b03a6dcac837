"""Estimation for any model: parameters, optimiser, errors and sampling. It knows nothing of fish."""
