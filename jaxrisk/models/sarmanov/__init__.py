"""Lines joined by a Sarmanov density (Hashorva and Ratovomirija, 2015)."""
