"""What a run's report says beyond its fit: the maps, the findings, and how to repeat it."""
