"""Tests of autocorrelation, variograms and maximum likelihood."""
