"""Simulated years for export and validation."""
