"""Step 1: exact moments and a pilot choose the lattice's origin, step and tilt."""
