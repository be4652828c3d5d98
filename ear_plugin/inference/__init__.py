"""Priors, samplers and convergence diagnostics, free of any spatial model.

Everything here works on *scores*. The score of a parameter is the standard normal quantile of its prior
distribution function, so the prior of the scores is N(0, I) and a score of 1 is "one prior SD".
"""
