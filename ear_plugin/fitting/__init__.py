"""The one way from a model to a fit, and the methods of inference along it."""
