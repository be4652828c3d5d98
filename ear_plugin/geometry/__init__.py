"""Coordinates, polygons and orderings of points, on a plane or on the globe."""
