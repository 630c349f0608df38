"""Fitting models to losses."""
