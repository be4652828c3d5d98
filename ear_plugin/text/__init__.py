"""Values and times that are held as text. It needs no SciPy."""
