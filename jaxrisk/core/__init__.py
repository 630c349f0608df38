"""What every stage shares: parameters, their checks, and the model protocol."""
