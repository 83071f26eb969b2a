"""Weights, cards and recipes of the named models."""
