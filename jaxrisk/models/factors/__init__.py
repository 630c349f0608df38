"""Additive gamma factor models and their convex bounds (Zhou, Dhaene and Yao, 2018)."""
