"""A bounded minimiser (L-BFGS, then Newton steps) and its convergence test. It knows nothing of models."""
