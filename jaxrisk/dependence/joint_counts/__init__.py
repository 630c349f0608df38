"""Claim counts that depend on each other."""
