"""What `dfo check`, `dfo run` and `dfo report` do."""
