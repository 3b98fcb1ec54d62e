"""A problem, one row's Pyomo model, and the ways in: creators, model files and SMPS."""
