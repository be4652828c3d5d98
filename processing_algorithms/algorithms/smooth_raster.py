class SmoothRaster:
    pass
