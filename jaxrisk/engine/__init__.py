"""What can be asked of a model, and how a method is chosen and driven to an answer."""
