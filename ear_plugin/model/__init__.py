"""What a model is: observations with a likelihood, terms, and a domain."""
