"""How work runs: compiling, the parallel map, safe writing, limits and settings."""
