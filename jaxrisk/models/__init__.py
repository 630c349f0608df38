"""Models of several claims or lines. Each supplies claim sizes and a way to combine their transforms."""
