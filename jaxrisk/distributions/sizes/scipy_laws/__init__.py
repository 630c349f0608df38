"""Claim sizes from scipy.stats: the law as given, its table, and the claim size that holds it."""
