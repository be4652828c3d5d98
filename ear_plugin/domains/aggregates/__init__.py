"""Polygons whose values are means or totals of a continuous field: downscaling."""
