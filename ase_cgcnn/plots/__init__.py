"""Figures, drawn from plain arrays with matplotlib."""
