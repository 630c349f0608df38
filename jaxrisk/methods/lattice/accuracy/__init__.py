"""Step 5: the error estimate, and what to refine next."""
