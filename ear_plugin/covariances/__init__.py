"""Spectra on lattices and stationary covariances in the plane."""
