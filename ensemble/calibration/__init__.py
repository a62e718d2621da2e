"""Fitting a model to observations: their noise, the priors, the best fit and draws from the posterior."""
