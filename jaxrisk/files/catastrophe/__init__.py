"""Reading event loss tables and year loss tables."""
