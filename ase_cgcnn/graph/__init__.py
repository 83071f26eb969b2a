"""Crystals as periodic multigraphs. Nothing here imports torch."""
