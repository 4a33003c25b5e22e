"""The file that records each finished evaluation, so that a later run can replay it."""
