"""Joint counts, copulas and Sarmanov kernels."""
