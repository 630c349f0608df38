"""Loan books: given the shared factors, the transform of very many defaults, inverted whole."""
