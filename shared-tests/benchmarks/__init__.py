"""Benchmarks against peers. Run them with `tox -e benchmark -- --help`."""
