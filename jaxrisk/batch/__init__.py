"""Valuing many scenarios."""
