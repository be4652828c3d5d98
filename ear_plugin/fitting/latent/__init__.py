"""Exact samplers for a Gaussian field that is seen through non-Gaussian observations."""
