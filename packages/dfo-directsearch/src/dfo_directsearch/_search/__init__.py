"""The search step: quadratic models propose points before each poll."""
