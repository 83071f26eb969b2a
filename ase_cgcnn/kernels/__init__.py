"""Compiled CPU arithmetic on NumPy arrays. Nothing here imports torch."""
