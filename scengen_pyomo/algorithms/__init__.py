"""The algorithms that find the best decision for a set of scenarios."""
