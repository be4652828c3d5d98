"""Rasters of any size: one fitted model, applied tile by tile."""
