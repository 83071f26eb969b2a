"""Checkpoints, named models and the predictor."""
