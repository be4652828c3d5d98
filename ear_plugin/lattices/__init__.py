"""Neighbour graphs, grids and their eigenbases."""
