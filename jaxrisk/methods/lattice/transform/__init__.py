"""Step 3: masses become transforms, which the model joins."""
