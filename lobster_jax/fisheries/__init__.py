"""Building blocks of population models, as pure functions: catch equations, growth, likelihoods and more."""
