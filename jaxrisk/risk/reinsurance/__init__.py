"""Valuing treaties."""
