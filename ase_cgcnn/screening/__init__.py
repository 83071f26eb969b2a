"""From many crystals to a short list."""
