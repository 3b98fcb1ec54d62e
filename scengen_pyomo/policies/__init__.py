"""Policies: rules that decide each stage from what has been seen so far."""
