"""Tables of simulated years and of events, as catastrophe models give them."""
