"""The ways to value a model, a folder each."""
