"""NOMAD's parameter files, read as studies."""
