"""The poll step, on which the convergence guarantee rests."""
