"""Calculated energies in place of predicted ones, and what the other predictions learn."""
