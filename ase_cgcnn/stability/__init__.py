"""Reference compounds, their convex hull, and the probability of lying on it."""
