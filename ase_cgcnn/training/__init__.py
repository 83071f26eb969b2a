"""From a store to a calibrated model."""
