"""Measures, allocation rules, results and sensitivities."""
