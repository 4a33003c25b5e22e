"""What a study consists of, and how it is read from TOML."""
