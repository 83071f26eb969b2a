"""Metrics, plots and site tables."""
