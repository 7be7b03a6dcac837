"""`sample`: the posterior by NUTS, on coordinates that are chosen from the fit."""
