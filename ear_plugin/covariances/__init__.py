"""Covariance models: spectra on lattices, and covariance functions in the plane and on the sphere."""
