"""The joint law of a few lines."""
