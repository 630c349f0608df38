"""Simulated years of any model, claim by claim, so that every view of a cover has the same ones."""
