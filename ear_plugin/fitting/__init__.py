"""Fits a model on any domain: the interface of a domain, and the choice of a method of inference."""
