class SmoothRaster: pass
