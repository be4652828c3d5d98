"""One folder for each place where data can lie, with its own priors, solvers and predictions."""
