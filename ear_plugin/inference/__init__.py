"""Priors, samplers and convergence diagnostics, free of any spatial model."""
