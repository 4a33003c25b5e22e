"""The manual's tables and pictures, made from saved results."""
