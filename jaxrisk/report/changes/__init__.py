"""The change in capital between two versions of a model, step by step."""
