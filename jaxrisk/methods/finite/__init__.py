"""Exact sums over a list of outcomes."""
