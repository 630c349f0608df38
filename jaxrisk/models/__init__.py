"""Models of several claims or lines. Each supplies claim sizes, and combines their transforms."""
