"""Solving one linear or mixed-integer program, or a batch of them that share a pattern."""
