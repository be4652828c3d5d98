"""Loads, reloads and releases the layers of the user's project."""
