"""The largest event of a year, and losses by return period."""
