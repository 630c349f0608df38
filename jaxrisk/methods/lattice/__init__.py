"""Discretise, transform, invert, and choose the lattice."""
