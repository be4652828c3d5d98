"""Reads values and times that are held as text. This package does not import SciPy."""
