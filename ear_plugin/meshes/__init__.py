"""Triangulations that follow barriers, for the SPDE model."""
