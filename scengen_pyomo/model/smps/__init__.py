"""SMPS files: a core model, its periods, and the distribution of its random entries."""
