"""The steps from a model to a checked fit, which every Bayesian tool follows."""
