"""The Gaussian linear algebra that all solvers share."""
