"""Simulated years."""
