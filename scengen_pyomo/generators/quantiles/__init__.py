"""Scenarios from a quantile forecast that was made elsewhere."""
