"""The models that users fit: each checks its input, picks a solver and summarises."""
