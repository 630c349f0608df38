"""Families of claim sizes, a file each."""
