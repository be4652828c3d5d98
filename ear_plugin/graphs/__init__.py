"""Neighbour graphs: how they are built, stored in files and decomposed into frequencies."""
