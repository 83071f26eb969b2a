"""Looking into models and data: `evaluate`, `explain`, `embed` and `info`."""
