"""Writes the outputs of a run, with their styles, all together or not at all."""
