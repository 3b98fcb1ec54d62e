"""The L-shaped method, on the arrays."""
