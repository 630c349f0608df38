"""Copulas, one family a file."""
