"""The search in noise, which pools many readings for each value and gradient."""
