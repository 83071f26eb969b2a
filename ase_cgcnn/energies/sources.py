"""The column that says where a formation energy came from."""

ENERGY_SOURCE = "energy_source"
# Its values. Any other is the name of a potential.
PREDICTED = "predicted"
CALCULATED = "calculated"
