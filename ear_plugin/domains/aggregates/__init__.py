"""Downscaling: polygons whose values are means or totals of a continuous field.

The polygons with values are the *sources*. Each is covered by a fine quadrature of points, at which the
rasters are read, and these are merged into some thirty *supports*, at which the field is kriged. The field is
then interpolated from the supports to the cells of a raster, and to the *pieces* that any *target* polygons
share with the sources. Finally the values in each source are shifted until they give its own value.
"""
