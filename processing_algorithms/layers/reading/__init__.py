"""Reads vector layers and rasters into arrays, with their grids and projections."""
