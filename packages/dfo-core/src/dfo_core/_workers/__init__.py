"""Evaluating independent jobs at once: in a pool, by an executor or through a map."""
