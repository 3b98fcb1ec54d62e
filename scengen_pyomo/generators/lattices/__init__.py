"""Markov lattices: the stochastic process of a long horizon, from a table of its paths."""
