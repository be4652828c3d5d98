"""The frequentist analyses: tests of autocorrelation, local clusters, variograms and spatial regression."""
