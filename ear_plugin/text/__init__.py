"""Values that are held as text. It needs no SciPy."""
