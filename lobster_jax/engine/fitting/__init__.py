"""`fit`, `objective` and `simulate`: a model taken through the optimiser, to a `Fit` with its warnings."""
