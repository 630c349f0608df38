"""Special functions, quadrature and root finding for claim sizes and counts."""
