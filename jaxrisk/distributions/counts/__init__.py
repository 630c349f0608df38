"""Laws of claim counts, one family a file."""
