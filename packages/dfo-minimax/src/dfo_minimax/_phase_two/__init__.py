"""Phase 2: searching the uncertainty set for the worst case of one design."""
