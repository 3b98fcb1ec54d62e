"""A stochastic program on a table of rows: its extensive form, and the cost of decisions."""
