"""Conditional scenarios for one period, from a history and that period's covariates."""
