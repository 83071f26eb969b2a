"""Relaxing crystals with an interatomic potential."""
