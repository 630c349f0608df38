"""What the sampling methods share: from weighted outcomes to an answer, and how many to draw."""
