"""Gaussian and t copulas with any matrix: Sobol points across rays, and quadrature along each."""
