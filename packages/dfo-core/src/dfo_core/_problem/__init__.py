"""The user's arguments and functions, checked and read into one normal form."""
