"""Gaussian likelihoods and predictions at given parameters, one module per method."""
