"""Comparing crystals: their symmetry, their structure types, and which are the same."""
