"""Claim sizes, counts and their wrappers."""
