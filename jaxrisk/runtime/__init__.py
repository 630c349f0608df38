"""Traced programs: run at once on NumPy, compiled when it pays, and kept between processes."""
