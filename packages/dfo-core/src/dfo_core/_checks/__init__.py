"""Checks of the user's numbers, with errors and warnings that name the cause."""
