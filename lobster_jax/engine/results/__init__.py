"""What a fit reports: the `Fit`, its standard errors by the delta method, and its stored form."""
