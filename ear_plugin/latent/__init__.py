"""Inference for a Gaussian field seen through non-Gaussian observations."""
