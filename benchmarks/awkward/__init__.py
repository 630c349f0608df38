"""Awkward models, and their answers computed without a lattice."""
