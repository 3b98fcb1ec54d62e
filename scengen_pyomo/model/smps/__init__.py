"""SMPS files: a core model, its periods, and the law of its random entries."""
