"""A model's total, tabulated to serve as a claim size in another model."""
