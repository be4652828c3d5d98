"""The parts of a model: observations, terms, the coefficients' prior and the interface of a solver."""
