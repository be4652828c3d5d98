"""Finds the values that their neighbours do not predict."""
