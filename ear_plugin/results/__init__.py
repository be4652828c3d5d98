"""What a fit gives: parameters and checks, predictive distributions, and their scores."""
