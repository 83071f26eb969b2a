"""The HDF5 graph store. Nothing here imports torch."""
