"""The final check, which sets a finished result against its own data."""
