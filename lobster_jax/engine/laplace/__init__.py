"""Random effects: the Laplace approximation, and what can be said of the effects it integrates out."""
