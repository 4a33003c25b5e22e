"""The step from one safe point to the next, in both presets."""
