"""Special functions, roots, quadrature and loops, which know nothing of insurance."""
