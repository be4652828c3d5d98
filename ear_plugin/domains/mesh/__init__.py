"""Points in an SPDE field, on a triangulation that follows any barriers."""
