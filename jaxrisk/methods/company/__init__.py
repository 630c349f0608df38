"""Treaties that no transform holds: each unit becomes a table, and points join them."""
