"""What algorithms are made of, and how they talk to the driver."""
