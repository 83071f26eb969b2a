"""From elements, or one structure type, to candidates that compete for the hull."""
