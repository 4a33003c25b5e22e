"""Fault injection: seeded runs are hit by mishaps, and resumed until they end.

It imports nothing here, since each worker that a run starts loads `simulator`.
"""
