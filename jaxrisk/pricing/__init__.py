"""Pricing a reinsurance submission: from exposure, from experience, and by layer."""
