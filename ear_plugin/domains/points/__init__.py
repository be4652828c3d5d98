"""Scattered points in a continuous field: kriging."""
