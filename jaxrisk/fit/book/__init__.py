"""A whole table of losses to a model of a year."""
