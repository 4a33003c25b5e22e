"""Phase 1: lowering the maximum over the working set of scenarios."""
