"""Areas on a neighbour graph, with an EAR or CAR field."""
