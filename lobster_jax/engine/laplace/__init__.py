"""The Laplace approximation for random effects, with their standard errors and one-step-ahead residuals."""
