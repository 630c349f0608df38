"""Studies that move a model's parameters: a change explained, a reverse stress, an optimum."""
