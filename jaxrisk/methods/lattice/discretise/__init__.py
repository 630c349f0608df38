"""Step 2: a claim size becomes masses on the lattice."""
