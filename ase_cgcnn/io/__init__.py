"""Files, label tables and downloads, read into checked crystals."""
