"""Where the data lie. Each domain gives the field its priors, its solver and its predictions."""
