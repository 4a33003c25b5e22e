"""Earlier evaluations from journals and CSV files, matched to a study by name."""
