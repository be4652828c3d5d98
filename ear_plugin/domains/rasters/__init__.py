"""Rasters of any size: one fitted model, applied tile by tile.

A raster is read through a ``Source``, and each way of fitting one gives a ``TilePlan``:

    complete.py      every cell has a value, and the Fourier basis of the grid is exact
    textured.py      imagery whose roughness changes from place to place
    gaps.py          cells with NoData, or a raster on the sphere
    barred_gaps.py   gaps to be filled among barriers

Before any of them, ``screening.py`` looks for signs of misread data and ``cleaning.py`` sets outliers aside.
"""
