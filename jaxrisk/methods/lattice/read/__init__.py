"""Step 4: the transform is inverted, and the answer read from the tail sums."""
