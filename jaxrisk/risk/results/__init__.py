"""What results share, and the result of `allocate`."""
