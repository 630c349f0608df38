"""Fitting one claim size: parametric families, and a body spliced to a tail."""
