"""Progressive hedging (Rockafellar and Wets, 1991), by mpi-sppy, on bundles of scenarios."""
